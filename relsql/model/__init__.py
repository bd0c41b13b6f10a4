"""A fitted model: its fields, its JSON file, and how it labels rows in SQL and in memory."""
