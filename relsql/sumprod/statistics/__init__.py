"""Exact counts, means, variances and category shares of the join."""
