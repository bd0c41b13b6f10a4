"""Warn of the rows that were dropped or filled in: for missing values, and for having no direction."""

import logging

from relsql.api.features.arrays import column_name
from relsql.api.features.options import FeatureOptions
from relsql.api.session import percent
from relsql.sumprod.statistics.summary import JoinSummary

log = logging.getLogger("relsql")


def warn_of_missing(summary: JoinSummary, options: FeatureOptions) -> None:
    """Say how many rows lack values, or are all zeros under the cosine distance, and what became of them."""
    zeros, cure = summary.zeros, "A model fitted with --nulls mean" if options.model else "--nulls mean"
    if summary.missing:
        causes = " ".join(summary.undefined.values())
        what, listed = "unusable" if causes else "missing", _shares(summary)
        if options.nulls == "drop":
            rows = _rows(summary, summary.dropped - (zeros.rows if zeros else 0))
            log.warning(
                "Dropped %s with %s values: %s. %s", rows, what, listed, causes or f"{cure} keeps them."
            )
        else:
            log.warning("Filled in %s values with the mean: %s.%s", what, listed, causes and f" {causes}")
    if zeros:
        what = f"{_rows(summary, zeros.rows)} of all zeros, which have no direction for the cosine distance"
        if zeros.filled:
            log.warning("Filled in %s, with the mean.", what)
        else:
            remedy = f"{cure} keeps them." if options.nulls == "drop" else "The mean has none either."
            log.warning("Dropped %s. %s", what, remedy)


def _rows(summary: JoinSummary, rows: int) -> str:
    about = "" if summary.rows_stderr is None else "about "
    return f"{about}{rows:,} join rows ({percent(rows / (summary.dropped + summary.rows))})"


def _shares(summary: JoinSummary) -> str:
    """Each column's share of missing values, greatest first. An array has that of its worst element."""
    columns = {feature.name: column_name(feature) for feature in summary.features}
    worst: dict[str, float] = {}
    for name, share in sorted(summary.missing.items(), key=lambda item: -item[1]):
        worst.setdefault(columns[name], share)
    return ", ".join(f"{name} {percent(share)}" for name, share in worst.items())
