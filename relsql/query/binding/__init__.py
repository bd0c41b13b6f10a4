"""Resolve the table and column names of a query, as DuckDB would."""
