"""From files, DataFrames and Datasets to Observations. It may import `_observing` and below."""
