"""Decide the type of a column that arrives as text, from all of its values."""
