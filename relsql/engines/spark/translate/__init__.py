"""Translate a statement from DuckDB's dialect to Spark's, keeping its meaning."""
