"""The general reader, which works out what a table of unknown layout means."""
