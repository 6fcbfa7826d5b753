"""Read files of time series into DataFrames."""
