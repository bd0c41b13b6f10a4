"""The warnings about rows that a model labels poorly or not at all, whether in a join or in memory."""

import logging
from collections.abc import Mapping, Sequence

from relsql.errors import short_list

log = logging.getLogger("relsql")


def warn_of_unseen(counts: Mapping[str, int]) -> None:
    """Warn of categories that the fit did not see, given the number of such rows for each column."""
    if places := [f'"{name}" in {_rows(count)}' for name, count in counts.items() if count]:
        log.warning(
            "The fit did not see the category of %s. Such a value counts as none of the model's categories. "
            "Fit again to include it.",
            short_list(places),
        )


def warn_of_unlabelled(unlabelled: int, rows: int, columns: Sequence[str]) -> None:
    """Warn that `unlabelled` of all `rows` get no cluster, since they lack a number in one of `columns`."""
    if unlabelled:
        log.warning(
            "No cluster for %s of %s, where %s is NULL, NaN or infinite. Correct or fill in those values.",
            f"{unlabelled:,}",
            _rows(rows),
            " or ".join(f'"{name}"' for name in columns),
        )


def warn_of_zeros(zeros: int, rows: int) -> None:
    """Warn that `zeros` of all `rows` get no cluster, since they have no direction."""
    if zeros:
        log.warning(
            "No cluster for %s of %s, where every feature is 0, which has no direction for the cosine "
            "distance. Correct those rows, or leave them out.",
            f"{zeros:,}",
            _rows(rows),
        )


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"
