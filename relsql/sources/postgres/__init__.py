"""PostgreSQL as a source: the columns that a query uses are streamed into DuckDB, from one snapshot."""
