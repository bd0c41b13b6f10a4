"""The readers of file formats that need one module each. A reader is imported when a query first needs it."""
