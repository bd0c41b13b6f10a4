"""Inline views, CTEs and subqueries, leaving one list of tables and one of conditions."""
