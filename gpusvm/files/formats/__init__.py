"""Data files whose columns have types of their own: Parquet, Feather, NumPy, JSON Lines and ARFF."""
