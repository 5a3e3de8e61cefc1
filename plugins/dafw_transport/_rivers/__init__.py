"""Transport along a river, pipe or canal, and the forecast of a spill."""
