"""Delta Lake and Iceberg tables, whose logs say which of their Parquet files count."""
