"""One offline HTML page about a model and a join."""

from relsql.report.page import write_report

__all__ = ["write_report"]
