"""For each row of one table, a bounded number of its join rows: all of them, or else a uniform sample."""

from collections.abc import Mapping

import numpy as np

from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.sampling import choose, draws
from relsql.sumprod.sampling.listing import listed
from relsql.sumprod.weighted_join import WeightedJoin

_TOTAL_ROWS = 4_000_000  # shared among the table's rows: a few seconds' work
_FEWEST_EACH = 200  # a share estimated from these has a standard error of at most 3.5%
_MOST_EACH = 10_000  # and from these, of 0.5%


def rows_by_owner(
    join: WeightedJoin, table: int, values: Mapping[str, Term], rng: np.random.Generator
) -> str:
    """The statement that gives join rows' `values` and `owner`, the identity of their row of `table`."""
    each = int(np.clip(_TOTAL_ROWS // max(join.tree.sizes[table], 1), _FEWEST_EACH, _MOST_EACH))
    identity = join.row_id(table)
    messages = MessagePass(join, by={"owner": identity})
    counts = messages.message(messages.tree.root).table
    small_owners = f"SELECT owner AS __owner FROM {counts} WHERE n <= {each}"
    only_small = f"JOIN ({small_owners}) AS _few ON _few.__owner = {identity.sql}"
    whole = listed(messages, {**values, "owner": identity}, [Term(table, "TRUE", joins=(only_small,))])
    requests = choose.repeat(f"SELECT owner FROM {counts} WHERE n > {each}", each, "owner", rng)
    sampled = draws.assembled(draws.within_groups(messages, requests, values, rng))
    return "\nUNION ALL\n".join(
        sql.select(["owner", *values], f"{sql.nested(part)} AS p") for part in (whole, sampled)
    )
