"""The DuckDB engine: its connection, its statements and the meaning of its errors."""
