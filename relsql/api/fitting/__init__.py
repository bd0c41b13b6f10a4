"""Fit a model to a join, or build the join's coreset."""

from relsql.api.fitting.fit import coreset, fit

__all__ = ["coreset", "fit"]
