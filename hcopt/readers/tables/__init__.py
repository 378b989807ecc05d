"""Tables as people save them: CSV, Excel or DataFrames to named columns of numbers, times and texts."""
