"""One analysis of members in files or Datasets, tile by tile. It runs no model, and may import `_cycle` and below."""
