"""Load a CSV file: decode it, find its delimiter and header, and copy its rows into DuckDB."""
