"""For each row of one table, a bounded number of its join rows: all of them if they are few."""

from collections.abc import Mapping

import numpy as np

from relsql.query.spec import Term
from relsql.sumprod import choose, draws, sql
from relsql.sumprod.frame import Frame
from relsql.sumprod.listing import listed
from relsql.sumprod.passing import Pass
from relsql.sumprod.semirings import Semiring

_BUDGET, _FEWEST, _MOST = 4_000_000, 200, 10_000


def rows_by_owner(frame: Frame, table: int, values: Mapping[str, Term], rng: np.random.Generator) -> str:
    """`owner`, the row's identity, and the values. An owner of many join rows gets uniform draws of them."""
    each = int(np.clip(_BUDGET // max(frame.tree.sizes[table], 1), _FEWEST, _MOST))
    identity = frame.row_id(table)
    run = Pass(frame, Semiring(), {"owner": identity})
    totals = run.message(run.tree.root).table
    small = f"SELECT owner AS __owner FROM {totals} WHERE n <= {each}"
    few = f"JOIN ({small}) AS _few ON _few.__owner = {identity.sql}"
    whole = listed(run, {**values, "owner": identity}, [Term(table, "TRUE", joins=(few,))])
    asks = choose.repeat(f"SELECT owner FROM {totals} WHERE n > {each}", each, "owner", rng)
    drawn = draws.assembled(draws.for_each(run, asks, values, rng))
    return "\nUNION ALL\n".join(
        sql.select(["owner", *values], f"{sql.nested(part)} AS p") for part in (whole, drawn)
    )
