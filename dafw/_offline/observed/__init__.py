"""The steps that bring the rows of a table to the members. `dafw._offline.rows` puts them together."""
