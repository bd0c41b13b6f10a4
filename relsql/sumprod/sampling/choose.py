"""The ways to choose among one node's rows. Each returns a statement with a random identity, `draw`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from relsql.sumprod import sql
from relsql.sumprod.semirings import Message
from relsql.sumprod.workspace import Workspace

# This many options, and this many for each key, are quicker to stream than to sort.
_LARGE, _FAN_OUT = 150_000, 256


@dataclass(frozen=True)
class Asks:
    """Draws that each want one row with their key: by `n`, or by `n × cost` where `by_cost` is true."""

    statement: str
    keys: list[str]
    carried: Sequence[str] = ()
    by_cost: bool = False

    def weight(self, alias: str) -> str:
        return (
            f"CASE WHEN l.by_cost THEN {alias}.n * {alias}.cost ELSE {alias}.n END"
            if self.by_cost
            else f"{alias}.n"
        )

    def render(self, template: str, **context: object) -> str:
        modes = ["by_cost"] if self.by_cost else []
        return sql.render(
            template, asks=self.statement, keys=self.keys, modes=modes, carried=self.carried, **context
        )


def salts(rng: np.random.Generator, count: int) -> list[int]:
    return rng.integers(2**62, size=count).tolist()


def poisson(rows: str, rate: str, identity: Sequence[str], columns: Sequence[str], salt: list[int]) -> str:
    """A Poisson number of copies of each row. Takes three salts."""
    return sql.render(
        "poisson", rows=rows, rate=rate, identity=", ".join(identity), columns=columns, salts=salt
    )


def repeat(rows: str, times: int, identity: str, rng: np.random.Generator) -> str:
    return sql.render("repeat", rows=rows, times=times, identity=identity, salt=salts(rng, 1)[0])


def answer(
    workspace: Workspace,
    asks: Asks,
    options: str,
    size: int,
    totals: Message,
    columns: Sequence[str],
    rng: np.random.Generator,
) -> str:
    """`pick` or its streaming equal, for about `size` options whose sums by key are `totals`."""
    if size >= _LARGE and size >= _FAN_OUT * workspace.scalar(f"SELECT count(*) AS n FROM {totals.table}"):
        return _deal(asks, options, totals, columns, rng)
    return pick(workspace, asks, options, columns, rng)


def pick(
    workspace: Workspace, asks: Asks, options: str, columns: Sequence[str], rng: np.random.Generator
) -> str:
    """For each ask, the `columns` of one option, by a search in running totals."""
    context = {"options": options, "columns": columns, "weight": asks.weight("o"), "salt": salts(rng, 1)[0]}
    return asks.render("pick", **context, distributed=workspace.engine.distributed)


def _deal(asks: Asks, options: str, totals: Message, columns: Sequence[str], rng: np.random.Generator) -> str:
    """The same, from a Poisson sample of the options. It falls short less than once in 1e11 keys."""
    joins = [
        f"JOIN lines AS l ON {sql.same(asks.keys, 'l', 'o')}",
        f"JOIN {totals.table} AS t ON {sql.same(totals.keys, 't', 'l')}",
    ]
    expected = f"(l.wanted + 7 * sqrt(l.wanted) + 25) * {asks.weight('o')} / {asks.weight('t')}"
    shown = ["l.line", "o.id", *(f"o.{column}" for column in columns), f"{expected} AS expected"]
    rows = sql.select(shown, f"{sql.nested(options)} AS o", joins)
    copies = poisson(rows, "expected", ["line", "id"], ["line", *columns], salts(rng, 3))
    return asks.render("deal", copies=copies, columns=columns)


def carrier(
    draws: str,
    columns: list[str],
    children: list[int],
    rate: tuple[str, float] | None,
    rng: np.random.Generator,
) -> str:
    """Which child, if any, each draw follows by cost. At the root the base `rate` competes too."""
    shares = {name: f"cost_{name}" for name in ("own", *children)}
    if rate:
        shares = {name: f"{sql.number(rate[1])} * {cost}" for name, cost in shares.items()}
        shares["own"] += f" + {rate[0]}"
    context = {"draws": draws, "shares": shares, "children": children, "columns": columns}
    return sql.render(
        "carrier", **context, contested="TRUE" if rate else "by_cost", salts=salts(rng, len(shares))
    )
