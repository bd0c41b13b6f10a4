"""The factors of a row's weight under `--weight` and `--per`."""

from collections.abc import Sequence

from relsql.query.spec import Term
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.weighted_join import WeightedJoin


def row_weights(parts: Sequence[WeightedJoin], weight: Term | None, per: int | None) -> list[Term]:
    """The factors for the rows of some disjoint parts of one join.

    With `per`, the join rows of each row of that table share a total weight of 1. A weight from that table
    replaces the 1, and a weight from another table divides it in proportion.
    """
    weights = [weight] if weight else []
    if per is None:
        return weights
    identity, tables = parts[0].row_id(per), []
    for part in parts:
        shared = part.weighted(weight) if weight and weight.tables != {per} else part
        totals = MessagePass(shared.where(part.real_rows(per)), by={"owner": identity})
        tables.append(totals.message(totals.tree.root).table)
    if len(tables) > 1:
        every = " UNION ALL ".join(f"SELECT owner, n FROM {table}" for table in tables)
        summed = f"SELECT owner, sum(n) AS n FROM ({every}) AS p GROUP BY owner"
        tables = [parts[0].workspace.keep("owners", summed)]
    shares = f"(SELECT owner AS __owner, 1 / n AS __share FROM {tables[0]})"
    lookup = f"LEFT JOIN {shares} AS _per ON _per.__owner = {identity.sql}"
    return [*weights, Term(per, "coalesce(_per.__share, 0e0)", joins=(lookup,))]
