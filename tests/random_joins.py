"""Seeded random schemas and queries, small enough to materialise."""

from dataclasses import dataclass, field, replace

import duckdb
import numpy as np

from tests.support import connect

_WIDE = 2**64
_DAYS = ["2024-03-10", "2024-03-11"]
_WORDS = ["e", "E", "é", "É", "e\u0301"]
_NUMERALS = ["7", "007", "0", "-0"]
_COLLATED = [
    f"VARCHAR COLLATE {name}" for name in ("nocase", "noaccent", "nfc", "de.nocase", "icu_noaccent", "c")
]
KEY_FAMILIES = [
    {
        "HUGEINT": [0, -1, _WIDE, _WIDE + 1],
        "BIGINT": [0, -1, 2**63 - 1],
        "UBIGINT": [0, 2**63 - 1, _WIDE - 1],
    },
    {"HUGEINT": [0, _WIDE, _WIDE + 1], "UHUGEINT": [0, _WIDE, _WIDE + 1], "UBIGINT": [0, _WIDE - 1]},
    {"DECIMAL(38,0)": [1, 10**19, 10**19 + 1], "DECIMAL(38,10)": [1, 1.25, 10**19], "INTEGER": [1, 2]},
    {
        "BIGINT": [0, 2**53, 2**53 + 1],
        "DOUBLE": ["-0.0", 0, "nan", 2**53],
        "FLOAT": [0, "nan", "-nan", 2**53],
    },
    {"INTEGER": [7, 0], "VARCHAR": _NUMERALS, _COLLATED[0]: _NUMERALS},
    {"INTEGER": [1, 2], "JSON": ["1", "1.0", "2"]},
    {"INTERVAL": ["1 month", "30 days", "720 hours", "1 day"]},
    {
        "DATE": _DAYS,
        "TIMESTAMP_S": [*_DAYS, "2024-03-10 00:00:01"],
        "TIMESTAMP_NS": [*_DAYS, "2024-03-10 00:00:00.000000001"],
    },
    {
        "DATE": _DAYS,
        "TIMESTAMP": [_DAYS[0], "2024-03-10 02:30:00", "2024-03-10 03:30:00"],  # New York skips 02:30
        "TIMESTAMPTZ": ["2024-03-10 00:00:00+00", "2024-03-10 05:00:00+00", "2024-03-10 07:30:00+00"],
    },
    {"UUID": [f"{high}0000000-0000-0000-0000-00000000000{low}" for high in "07" for low in "01"]},
    {"BLOB": ["a", "A", r"a\x00", ""]},
    {"HUGEINT[]": ["[0]", "[-1]", f"[{_WIDE}]", f"[{_WIDE + 1}]", "[]"]},
    {"ENUM('e', 'E', 'é')": _WORDS[:3], "ENUM('E', 'e')": _WORDS[:2], "VARCHAR": _WORDS},
    *({"VARCHAR": _WORDS, collated: _WORDS} for collated in _COLLATED),
]
"""Types that can be joined to one another, each with values that a hash, a double or a cast may confuse."""

SETTINGS = {
    "default_order": ["DESC"],
    "default_null_order": ["NULLS_FIRST", "NULLS_LAST_ON_ASC_FIRST_ON_DESC"],
    "default_collation": ["nocase", "noaccent", "nocase.noaccent", "de"],
    "integer_division": ["true"],
    "ieee_floating_point_ops": ["false"],
    "preserve_insertion_order": ["false"],
    "preserve_identifier_case": ["false" if duckdb.__version__ < "2" else "uppercase"],
    "TimeZone": ["America/New_York"],
    "Calendar": ["japanese"],
    "scalar_subquery_error_on_multiple_rows": ["false"],
    "order_by_non_integer_literal": ["true"],
    "errors_as_json": ["true"],
    "prefer_range_joins": ["true"],
}
"""The settings of a DuckDB connection that can change a result, each with values other than its default."""
if duckdb.__version__ < "2":
    SETTINGS["old_implicit_casting"] = ["true"]


@dataclass(frozen=True)
class RandomJoin:
    tables: dict
    features: list[str]
    body: str
    """FROM and WHERE, over the aliases t0, t1, ..."""
    key_types: dict = field(default_factory=dict)
    """For a table's key column, the SQL type and the values that replace its small integers."""
    settings: dict = field(default_factory=dict)

    def connect(self):
        """A DuckDB connection that has the tables, with their key types, and the settings."""
        connection = connect(self.tables)
        for (table, column), (sql_type, values) in self.key_types.items():
            texts = ", ".join(f"'{value}'" for value in values)
            connection.execute(
                f"ALTER TABLE {table} RENAME {column} TO code; ALTER TABLE {table} ADD {column} {sql_type};"
                f"UPDATE {table} SET {column} = [{texts}][code % {len(values)} + 1];"
                f"ALTER TABLE {table} DROP code"
            )
        for name, value in self.settings.items():
            connection.execute(f"SET {name} = '{value}'")
        return connection

    @property
    def query(self):
        return self.select(f"{feature} AS f{i}" for i, feature in enumerate(self.features))

    def select(self, items):
        return f"SELECT {', '.join(items)} {self.body}"


def random_join(seed, *, cycle=0, left=False, missing=False, most_rows=4_000, keys=None):
    """A join with at least 8 rows, not all alike. `cycle` ties that many of its tables into a ring.

    Given one of KEY_FAMILIES as `keys`, each key column gets a random type of it, and the connection gets
    random settings. Such a join is for DuckDB only, through its `connect`.
    """
    rng = np.random.default_rng(seed)
    while True:
        join = _attempt(rng, cycle, left, missing, numeric_keys=not keys)
        join = _varied(join, keys, rng) if keys else join
        with join.connect() as connection:
            complete = " AND ".join(f"isfinite(f{i})" for i in range(len(join.features)))
            counts = f"count(*), count(*) FILTER ({complete}), count(DISTINCT q) FILTER ({complete})"
            rows, kept, distinct = connection.execute(f"SELECT {counts} FROM ({join.query}) q").fetchone()
        if rows <= most_rows and kept >= 8 and distinct >= 2:
            return join


def _varied(join, family, rng):
    """The join with a random type of the family for each key, and about half of the settings changed."""
    types = list(family.items())
    key_types = {(table, key): types[rng.integers(len(types))] for table in join.tables for key in "ab"}
    settings = {name: rng.choice(values) for name, values in SETTINGS.items() if rng.random() < 0.5}
    return replace(join, key_types=key_types, settings=settings)


def _attempt(rng, cycle, left, missing, numeric_keys):
    count = cycle + rng.integers(2) if cycle else rng.integers(2, 6)
    tables = {f"r{i}": _table(rng, missing) for i in range(count)}
    names = [f"r{i}" if rng.random() < 0.85 else "r0" for i in range(count)]  # some self-joins
    body, filters = f"FROM {names[0]} AS t0", []
    for i in range(1, count):
        other = rng.integers(i)
        on = [f"t{i}.a = t{i - 1}.b"] if i < cycle else _condition(rng, f"t{i}", f"t{other}", numeric_keys)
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
    forms = [form for form in forms if numeric_keys or form != "t{}.a"]
    features = [rng.choice(forms).format(rng.integers(count)) for _ in range(rng.integers(1, 5))]
    return RandomJoin(tables, features, body + (f" WHERE {' AND '.join(filters)}" if filters else ""))


def _condition(rng, new, old, numeric_keys):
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
    if not numeric_keys:
        forms = [form for form in forms if form and not any(".u" in each or "+" in each for each in form)]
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
