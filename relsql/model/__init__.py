"""A fitted model: its file, and the SQL that scores with it."""
