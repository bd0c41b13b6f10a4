"""Factorise a SELECT into its tables, join keys, filters and features, and arrange those in a join tree."""
