"""Ids: selected columns that name a row. They are carried along, and never clustered."""

import logging
import math
from collections.abc import Sequence
from shlex import quote

from relsql.errors import ParameterError, suggestion
from relsql.names import matching
from relsql.query import types
from relsql.query.spec import Feature
from relsql.sumprod.statistics.summary import JoinSummary

log = logging.getLogger("relsql")

_SURELY_A_SEQUENCE = 20  # rows; fewer may have the variance of 1, 2, 3, ... by chance


def resolve(ids: Sequence[str], columns: Sequence[Feature]) -> list[str]:
    """The columns that `ids` name, in the query's order and spelling. Some column must be left to cluster."""
    names = [column.name for column in columns]
    chosen = set()
    for name in ids:
        if (found := column_named(name, names)) is None:
            raise ParameterError(
                f'--id takes columns of the select list, and "{name}" is not one. {suggestion(name, names)}'
            )
        chosen.add(found)
    if len(chosen) == len(names):
        raise ParameterError("Every column is an id, so there is nothing to cluster. Select a feature too.")
    return [name for name in names if name in chosen]


def column_named(name: str, columns: Sequence[str]) -> str | None:
    """The column that a user means by `name`, which may be `o.order_id` for the column `order_id`."""
    found = matching(name, columns) or matching(name.rpartition(".")[2].strip('"'), columns)
    return found[0] if found else None


def warn_of_identifiers(summary: JoinSummary) -> None:
    """Warn of the features that seem to name rows and not to describe them."""
    if suspects := [feature.name for feature in summary.features if _looks_like_identifier(feature, summary)]:
        log.warning(
            "%s like %s, but will be clustered. To carry %s along instead, add --id %s.",
            ", ".join(f'"{name}"' for name in suspects) + (" looks" if len(suspects) == 1 else " look"),
            "an identifier" if len(suspects) == 1 else "identifiers",
            "it" if len(suspects) == 1 else "them",
            quote(",".join(suspects)),
        )


def _looks_like_identifier(feature: Feature, summary: JoinSummary) -> bool:
    """Whether it is whole numbers with a key's name, a row number, or text that differs in every row."""
    from relsql.query.infer.names import is_label

    rows = summary.rows
    if feature.kind == "category":
        return len(summary.categories[feature.name]) == rows and (
            rows >= _SURELY_A_SEQUENCE or is_label(feature.name)
        )
    if not (types.is_integer(feature.type) or feature.type.endswith(",0)")):
        return False
    spread = summary.moments.spreads[feature.name]
    deviation_of_sequence = math.sqrt((rows - 1) / 12) * math.sqrt(rows + 1)
    is_sequence = rows >= _SURELY_A_SEQUENCE and math.isclose(spread.deviation, deviation_of_sequence)
    return is_sequence or is_label(feature.name)
