"""The HTML report: one self-contained page that describes a model's clusters on a join."""

from relsql.report.page import write_report

__all__ = ["write_report"]
