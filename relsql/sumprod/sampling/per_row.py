"""For each row of one table, a bounded number of its join rows: all of them if they are few."""

from collections.abc import Mapping

import numpy as np

from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.sampling import choose, draws
from relsql.sumprod.sampling.listing import listed
from relsql.sumprod.semirings import Semiring
from relsql.sumprod.weighted_join import WeightedJoin

_BUDGET, _FEWEST, _MOST = 4_000_000, 200, 10_000


def rows_by_owner(
    join: WeightedJoin, table: int, values: Mapping[str, Term], rng: np.random.Generator
) -> str:
    """`owner`, the row's identity, and the values. An owner of many join rows gets uniform draws of them."""
    each = int(np.clip(_BUDGET // max(join.tree.sizes[table], 1), _FEWEST, _MOST))
    identity = join.row_id(table)
    run = MessagePass(join, Semiring(), {"owner": identity})
    totals = run.message(run.tree.root).table
    small = f"SELECT owner AS __owner FROM {totals} WHERE n <= {each}"
    few = f"JOIN ({small}) AS _few ON _few.__owner = {identity.sql}"
    whole = listed(run, {**values, "owner": identity}, [Term(table, "TRUE", joins=(few,))])
    asks = choose.repeat(f"SELECT owner FROM {totals} WHERE n > {each}", each, "owner", rng)
    drawn = draws.assembled(draws.for_each(run, asks, values, rng))
    return "\nUNION ALL\n".join(
        sql.select(["owner", *values], f"{sql.nested(part)} AS p") for part in (whole, drawn)
    )
