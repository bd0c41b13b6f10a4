"""Seeded random schemas and queries, small enough to materialise."""

from dataclasses import dataclass

import numpy as np

from tests.support import connect


@dataclass(frozen=True)
class RandomJoin:
    tables: dict
    features: list[str]
    body: str
    """FROM and WHERE, over the aliases t0, t1, ..."""

    @property
    def query(self):
        return self.select(f"{feature} AS f{i}" for i, feature in enumerate(self.features))

    def select(self, items):
        return f"SELECT {', '.join(items)} {self.body}"


def random_join(seed, *, cycle=0, left=False, missing=False, most_rows=4_000):
    """A join with at least 8 rows, not all alike. `cycle` ties that many of its tables into a ring."""
    rng = np.random.default_rng(seed)
    while True:
        join = _attempt(rng, cycle, left, missing)
        with connect(join.tables) as connection:
            complete = " AND ".join(f"isfinite(f{i})" for i in range(len(join.features)))
            counts = f"count(*), count(*) FILTER ({complete}), count(DISTINCT q) FILTER ({complete})"
            rows, kept, distinct = connection.execute(f"SELECT {counts} FROM ({join.query}) q").fetchone()
        if rows <= most_rows and kept >= 8 and distinct >= 2:
            return join


def _attempt(rng, cycle, left, missing):
    count = cycle + rng.integers(2) if cycle else rng.integers(2, 6)
    tables = {f"r{i}": _table(rng, missing) for i in range(count)}
    names = [f"r{i}" if rng.random() < 0.85 else "r0" for i in range(count)]  # some self-joins
    body, filters = f"FROM {names[0]} AS t0", []
    for i in range(1, count):
        other = rng.integers(i)
        on = [f"t{i}.a = t{i - 1}.b"] if i < cycle else _condition(rng, f"t{i}", f"t{other}")
        if i == cycle - 1:
            on.append(f"t{i}.b = t0.a")
        if left and i >= cycle and rng.random() < 0.6:
            on += [f"t{each}.y < 3" for each in (i, other) if rng.random() < 0.3]
            body += f" LEFT JOIN {names[i]} AS t{i} ON {' AND '.join(on) or 'TRUE'}"
        elif on and rng.random() < 0.7:
            body += f" JOIN {names[i]} AS t{i} ON {' AND '.join(on)}"
        else:
            body, filters = f"{body} CROSS JOIN {names[i]} AS t{i}", filters + on
    filters += [f"coalesce(t{i}.y, 0) <> {rng.integers(4)}" for i in range(count) if rng.random() < 0.2]
    forms = ["t{}.x", "t{}.y", "t{}.a", "2 * t{0}.x + t{0}.y", "coalesce(t{}.x, -1)"]
    features = [rng.choice(forms).format(rng.integers(count)) for _ in range(rng.integers(1, 5))]
    return RandomJoin(tables, features, body + (f" WHERE {' AND '.join(filters)}" if filters else ""))


def _condition(rng, new, old):
    forms = [
        [f"{new}.a = {old}.b"],
        [f"{old}.a = {new}.a"],
        [f"{new}.u = {old}.a"],  # a lookup
        [f"{new}.a = {old}.u"],
        [f"{new}.s = {old}.s"],
        [f"{new}.a = {old}.a", f"{new}.s = {old}.s"],
        [f"{new}.a + 1 = {old}.b"],
        [],
    ]
    return list(forms[rng.integers(len(forms))])


def _table(rng, missing):
    size = rng.integers(3, 10)
    rows = np.sort(rng.integers(size, size=size))  # some rows twice

    def column(values, share):
        return [
            None if gone else value
            for value, gone in zip(
                values[rows].tolist(), np.append(False, rng.random(size - 1) < share), strict=True
            )
        ]

    return {
        "u": rng.permutation(size).tolist(),
        "a": column(rng.integers(3, size=size), 0.1),
        "b": column(rng.integers(3, size=size), 0.1),
        "s": column(rng.choice(["p", "q'", "P"], size), 0.1),
        "x": column(
            rng.choice([*rng.normal(size=12).round(2), *[np.nan, np.inf] * missing], size), 0.15 * missing
        ),
        "y": column(rng.integers(4, size=size), 0),
    }
