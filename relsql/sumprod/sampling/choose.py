"""The statements that choose rows of one node at random. Each chosen row has a random identity, `draw`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from relsql.sumprod import sql
from relsql.sumprod.workspace import Workspace

# Candidates are quicker to stream than to sort once there are this many, and this many for each key.
_LARGE = 150_000
_FAN_OUT = 256


@dataclass(frozen=True)
class Requests:
    """Draws that each need one row with their key.

    `statement` gives `draw`, the `keys`, and the `carried` columns, which pass into the result. A row is
    chosen in proportion to its `n`. If `by_cost`, the statement also has a column `by_cost`, and a request
    for which that is true chooses in proportion to `n × cost`.
    """

    statement: str
    keys: list[str]
    carried: Sequence[str] = ()
    by_cost: bool = False

    def weight(self, alias: str) -> str:
        """The expression in proportion to which the row `alias` is chosen."""
        if self.by_cost:
            return f"CASE WHEN l.by_cost THEN {alias}.n * {alias}.cost ELSE {alias}.n END"
        return f"{alias}.n"

    def render(self, template: str, **context: object) -> str:
        modes = ["by_cost"] if self.by_cost else []
        return sql.render(
            template, requests=self.statement, keys=self.keys, modes=modes, carried=self.carried, **context
        )


@dataclass(frozen=True)
class Candidates:
    """The rows that requests choose from. `statement` gives `id`, the keys, `n` and the `columns`."""

    statement: str
    columns: Sequence[str]
    size: int = 0
    """About how many rows there are."""
    totals: str | None = None
    """A table of their `n` and `cost` by key, if there is one. Streaming needs it."""
    total_keys: Sequence[str] = ()


def salts(rng: np.random.Generator, count: int) -> list[int]:
    """Random integers to hash with a row's identity, each giving the row an independent random number."""
    return rng.integers(2**62, size=count).tolist()


def poisson(rows: str, rate: str, identity: Sequence[str], columns: Sequence[str], salt: list[int]) -> str:
    """A Poisson number of copies of each row, of mean `rate`. `salt` holds three salts."""
    return sql.render(
        "draws/poisson", rows=rows, rate=rate, identity=", ".join(identity), columns=columns, salts=salt
    )


def repeat(rows: str, times: int, identity: str, rng: np.random.Generator) -> str:
    """`times` copies of each row, with just the column `identity`, which must be unique."""
    return sql.render("draws/repeat_rows", rows=rows, times=times, identity=identity, salt=salts(rng, 1)[0])


def one_each(
    workspace: Workspace, requests: Requests, candidates: Candidates, rng: np.random.Generator
) -> str:
    """For each request, one of the candidates that have its key, by whichever statement is quicker."""
    if candidates.totals and candidates.size >= _LARGE:
        keys = workspace.count(f"SELECT * FROM {candidates.totals}")
        if candidates.size >= _FAN_OUT * keys:
            return _streamed(requests, candidates, rng)
    return requests.render(
        "draws/sorted",
        candidates=candidates.statement,
        columns=candidates.columns,
        weight=requests.weight("c"),
        salt=salts(rng, 1)[0],
        distributed=workspace.engine.distributed,
    )


def _streamed(requests: Requests, candidates: Candidates, rng: np.random.Generator) -> str:
    joins = [
        f"JOIN lines AS l ON {sql.same(requests.keys, 'l', 'c')}",
        f"JOIN {candidates.totals} AS t ON {sql.same(candidates.total_keys, 't', 'l')}",
    ]
    # With this margin, a Poisson sample falls short of a key's requests less than once in 1e11 keys.
    sample_size = "(l.wanted + 7 * sqrt(l.wanted) + 25)"
    expected = f"{sample_size} * {requests.weight('c')} / {requests.weight('t')}"
    columns = ["l.line", "c.id", *(f"c.{column}" for column in candidates.columns), f"{expected} AS expected"]
    rows = sql.select(columns, f"{sql.nested(candidates.statement)} AS c", joins)
    copies = poisson(rows, "expected", ["line", "id"], ["line", *candidates.columns], salts(rng, 3))
    return requests.render("draws/streamed", copies=copies, columns=candidates.columns)


def cost_branch(
    draws: str,
    columns: list[str],
    children: list[int],
    root_rate: tuple[str, float] | None,
    rng: np.random.Generator,
) -> str:
    """The draws' `columns`, and for each child whether it must be drawn in proportion to cost.

    At the root, `root_rate` is the (base, slope) of the rate at which the draws were made. A draw that the
    base accounts for follows no child by cost.
    """
    shares = {name: f"cost_{name}" for name in ("own", *children)}
    if root_rate:
        base, slope = root_rate
        shares = {name: f"{sql.number(slope)} * {cost}" for name, cost in shares.items()}
        shares["own"] += f" + {base}"
    return sql.render(
        "draws/choose_cost_branch",
        draws=draws,
        shares=shares,
        children=children,
        columns=columns,
        contested="TRUE" if root_rate else "by_cost",
        salts=salts(rng, len(shares)),
    )
