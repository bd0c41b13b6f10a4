"""Decide which files and partition values make up a table. Both engines scan what is decided here.

`listing` finds a table's files by their `file_names`, with `globs` for a pattern, and with `lake` and
`commit_logs` for folders that log them. For Parquet, `layout` then says where each column's values are in
each file, and what type the column has. `parts` unites the columns of the other formats.
"""
