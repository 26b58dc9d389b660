"""The one reader of data files: series, matrices, parameter samples and case counts."""
