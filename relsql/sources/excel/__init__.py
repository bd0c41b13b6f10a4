"""Excel and OpenDocument workbooks, whose sheets are tables. Start at `tables.py`."""
