"""Open a Spark session, Spark DataFrames or Parquet files as a source for the Spark engine."""
