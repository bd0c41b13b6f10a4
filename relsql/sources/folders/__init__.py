"""Decide which files and partition values make up a Parquet table. Both engines scan what is decided here.

`listing` finds a table's files, with `lake` and `commit_logs` for folders that log them.
`layout` then says where each column's values are in each file, and what type the column has.
"""
