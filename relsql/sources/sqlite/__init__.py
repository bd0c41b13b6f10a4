"""Load the tables and views of a SQLite file into DuckDB."""
