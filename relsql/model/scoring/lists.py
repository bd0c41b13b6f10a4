"""Write the scoring expression over whole vectors, so that each of a centre's numbers is written only once.

A row's columns become one list of doubles, with a 0 or 1 for each category. That is filled in, logged and
scaled as `Vectors` says. The user's columns are read outside the scope of every name that is made up here.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from relsql.logarithm import signed_log_sql
from relsql.model.model import Input, Model, by_column
from relsql.model.scoring import dialects, terms
from relsql.model.scoring.dialects import DIALECTS, finite
from relsql.model.vectors import Vectors
from relsql.sumprod import sql


@dataclass(frozen=True)
class _Lists:
    """How one SQL dialect spells operations on lists of doubles, as templates."""

    items: str
    constant: str
    """A list of `numbers` in SQL, or of the same numbers as `text`, which is quicker to parse."""
    cast: str
    """A user's array as a list of doubles, or `length` NULLs in place of NULL."""
    let: str
    """The value of `body`, in which `name` stands for `value`, which is computed once."""
    each: str
    """The list of `body` for each element x, at the index i."""
    total: str
    greatest: str
    distance: str
    """The distance between two lists, or its square."""
    first_least: str
    """The place of the first least element, counted from 0."""


_LISTS = {
    "duckdb": _Lists(
        items="[{0}]",
        constant="CAST('[{text}]' AS DOUBLE[])",
        cast="coalesce(CAST({0} AS DOUBLE[]), list_resize(CAST([] AS DOUBLE[]), {length}))",
        let="list_transform([{value}], lambda {name}:\n{body})[1]",
        each="list_transform({0}, lambda x, i: {body})",
        total="list_sum({0})",
        greatest="list_max({0})",
        distance="list_distance({0}, {1})",
        first_least="list_position({0}, list_min({0})) - 1",
    ),
    "postgres": _Lists(
        items="ARRAY[{0}]",
        constant="(CAST('{{{text}}}' AS FLOAT8[]))",
        cast="coalesce(CAST({0} AS FLOAT8[]), array_fill(CAST(NULL AS FLOAT8), ARRAY[{length}]))",
        # Without OFFSET, PostgreSQL would copy the value into each place that reads it.
        let="(SELECT\n{body} FROM (SELECT {value} AS {name} OFFSET 0) AS t)",
        each="ARRAY(SELECT {body} FROM unnest({0}) WITH ORDINALITY AS t(x, i) ORDER BY i)",
        total="(SELECT sum(x) FROM unnest({0}) AS t(x))",
        greatest="(SELECT max(x) FROM unnest({0}) AS t(x))",
        distance="(SELECT sum((x - c) * (x - c)) FROM unnest({0}, {1}) AS t(x, c))",
        first_least="array_position({0}, (SELECT min(x) FROM unnest({0}) AS t(x))) - 1",
    ),
    "spark": _Lists(
        items="array({0})",
        constant="array({numbers})",
        cast="coalesce(CAST({0} AS ARRAY<DOUBLE>), array_repeat(CAST(NULL AS DOUBLE), {length}))",
        let="transform(array({value}), {name} ->\n{body})[0]",
        each="transform({0}, (x, i) -> {body})",
        total="aggregate({0}, 0e0, (x, c) -> x + c)",
        greatest="array_max({0})",
        distance="aggregate(zip_with({0}, {1}, (x, c) -> (x - c) * (x - c)), 0e0, (x, c) -> x + c)",
        first_least="CAST(array_position({0}, array_min({0})) AS INT) - 1",
    ),
}


def nearest(model: Model, references: Mapping[str, str], dialect: str) -> str:
    """Return SQL for a row's cluster, given SQL for each column by its name. Lengths are not checked."""
    vectors = Vectors.of(model)
    if dialect == "sqlite":
        return _nearest_in_sqlite(model, vectors, references)
    lists = _LISTS[dialect]

    def let(name: str, value: str, body: str) -> str:
        return lists.let.format(name=name, value=value, body=body)

    def constant(values: Iterable[float]) -> str:
        numbers = [float(value) for value in values]
        text = ", ".join(map(repr, numbers))
        return lists.constant.format(numbers=", ".join(map(sql.number, numbers)), text=text)

    def at(values: np.ndarray) -> str:
        """SQL for the one of `values` that belongs to the element i."""
        if len(np.unique(values)) > 1:
            return f"{constant(values)}[i]"
        return f"CAST('{values[0]}' AS {DIALECTS[dialect].double})"

    # A missing number that has no fill becomes NaN, which sorts above infinity.
    fills, logs = _fills_and_logs(model)
    row = _row(model, references, dialect)
    row = lists.each.format(row, body=f"CASE WHEN {finite('x')} THEN x ELSE {at(fills)} END")
    if logs.any() or vectors.origin.any() or (model.std != 1).any():
        row = lists.each.format(row, body=_scaled(logs, at(logs), at(vectors.origin), at(model.std), dialect))
    cosine = model.distance == "cosine"
    distances = [lists.distance.format("u" if cosine else "z", constant(each)) for each in vectors.centres]
    cluster = let("d", lists.items.format(",\n".join(distances)), lists.first_least.format("d"))
    if cosine:
        length = lists.total.format(lists.each.format("z", body="(x / m) * (x / m)"))
        cluster = let("n", f"sqrt({length})", let("u", lists.each.format("z", body="x / m / n"), cluster))
        cluster = f"CASE WHEN m = 0 THEN {_cluster_of_zeros(vectors)} WHEN {finite('m')} THEN {cluster} END"
    else:
        cluster = f"CASE WHEN m <= {at(np.array([np.inf]))} THEN {cluster} END"
    return let("z", row, let("m", lists.greatest.format(lists.each.format("z", body="abs(x)")), cluster))


def _row(model: Model, references: Mapping[str, str], dialect: str) -> str:
    """Return SQL for the list of a row's coordinates, before they are filled in or scaled."""
    lists, parts = _LISTS[dialect], []
    for is_array, groups in groupby(by_column(model.inputs), key=lambda group: bool(group[0].element)):
        if not is_array:
            items = [item for (each,) in groups for item in _coordinates(each, references, dialect)]
            parts.append(lists.items.format(", ".join(items)))
            continue
        for first, *others in groups:
            array = references[first.column]
            if dialect == "postgres" and first.kind == "boolean":
                array = f"CAST({array} AS INTEGER[])"
            parts.append(lists.cast.format(array, length=1 + len(others)))
    return " || ".join(parts)


def _coordinates(each: Input, references: Mapping[str, str], dialect: str) -> Iterator[str]:
    """Yield SQL for each coordinate of a column that is no array: its number, or 0 or 1 for each category."""
    value, test = dialects.read(each, references[each.column], dialect)
    if not each.categories:
        yield f"CASE WHEN {test} THEN {value} END"
    for category in each.categories:
        matches = "IS NULL" if category is None else f"= {dialects.literal(category, dialect)}"
        yield f"CAST(CASE WHEN {value} {matches} THEN 1 ELSE 0 END AS {DIALECTS[dialect].double})"


def _fills_and_logs(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return each coordinate's fill or NaN, and 1 or 0 for whether it is logged."""
    owners = [each for each in model.inputs for _ in each.features]
    fills = np.array([each.fill for each in owners], dtype=float)
    return fills, np.array([each.log for each in owners], dtype=float)


def _scaled(logs: np.ndarray, log: str, origin: str, std: str, dialect: str) -> str:
    """Return SQL for the scaled value of the number x, given SQL for its `log` flag, `origin` and `std`."""
    value = signed_log_sql("x", DIALECTS[dialect].greatest) if logs.any() else "x"
    if logs.any() and not logs.all():
        value = f"CASE WHEN {log} = 1 THEN {value} ELSE x END"
    return f"({value} - {origin}) / {std}"


def _cluster_of_zeros(vectors: Vectors) -> str:
    """Return SQL for the cluster of a row of zeros under cosine, which is that of the fills."""
    if vectors.for_zeros is None:
        return "NULL"
    return str(np.square(vectors.centres - vectors.for_zeros).sum(axis=1).argmin())


def _nearest_in_sqlite(model: Model, vectors: Vectors, references: Mapping[str, str]) -> str:
    """SQLite has no lists, so a vector is a table with a row for each coordinate i."""
    fills, logs = _fills_and_logs(model)
    given, scalars = [], []
    for each, span in model.spans():
        if not each.element:
            items = _coordinates(each, references, "sqlite")
            scalars += [f"({axis}, {item})" for axis, item in enumerate(items, span.start)]
        elif each.element.position == 1:
            value, test = dialects.read(Input("value", each.kind), "e.value", "sqlite")
            absent = ",".join(["null"] * each.element.length)
            source = (
                f"(SELECT coalesce({references[each.column]}, '[{absent}]') AS a) AS r, json_each(r.a) AS e"
            )
            given.append(f"SELECT {span.start} + e.key, CASE WHEN {test} THEN {value} END FROM {source}")
    if scalars:
        given.append(f"SELECT * FROM (VALUES {', '.join(scalars)})")
    clusters = range(len(vectors.centres))
    cosine = model.distance == "cosine"
    return sql.render(
        "nearest_in_sqlite",
        scaling=_sqlite_rows([fills, logs, vectors.origin, model.std]),
        centres=_sqlite_rows(list(vectors.centres)),
        clusters=clusters,
        given=given,
        scaled=_scaled(logs, "logged", "origin", "std", "sqlite"),
        cosine=cosine,
        of_zeros=_cluster_of_zeros(vectors),
        nearest=terms.first_least(names := [f"d{i}" for i in clusters], terms.least(names, "min")),
    )


def _sqlite_rows(columns: Sequence[np.ndarray]) -> str:
    """Write the rows of a VALUES clause, each with its number first. SQLite has no NaN, so that is NULL."""
    spelled = {"nan": "NULL", "inf": "9e999", "-inf": "-9e999"}
    rows = [
        [spelled.get(repr(value), repr(value)) for value in row] for row in np.transpose(columns).tolist()
    ]
    return ",\n".join(f"({axis}, {', '.join(row)})" for axis, row in enumerate(rows))
