"""SQL that labels rows with their nearest centre.

Distances are sums of squared differences. Multiplied out they would be shorter, and wrong at large offsets.
"""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sqlglot import exp

from relsql.errors import ParameterError, suggestion
from relsql.model.model import Input, Model
from relsql.sumprod import sql


@dataclass(frozen=True)
class _Dialect:
    double: str
    text: str
    """A value as text that compares exactly, whatever its collation."""
    least: str
    seconds: Mapping[str, str]
    """For each kind of input that a plain cast does not turn into a number."""
    valid: str = ""
    """A test of a value, where the cast would turn anything else into 0."""
    position: str = ""
    """An item's place in a list, from 1. For engines that would copy a CASE's operand into all k arms."""


_EPOCH = dict.fromkeys(("timestamp", "time", "interval"), "EXTRACT(EPOCH FROM {})")
_SINCE = "CASE WHEN typeof({}) = 'text' THEN round((julianday({}) - DAY) * 86400, 3) ELSE {} END"
_DIALECTS = {
    "duckdb": _Dialect(
        "DOUBLE",
        "decode(encode(CAST({} AS TEXT)))",
        "least",
        dict.fromkeys(_EPOCH, "epoch({})"),
        position="list_position([{}], {})",
    ),
    "postgres": _Dialect(
        "DOUBLE PRECISION", "CAST({} AS TEXT)", "least", _EPOCH | {"boolean": "CAST({} AS INTEGER)"}
    ),
    "sqlite": _Dialect(
        "REAL",
        "CAST({} AS TEXT) COLLATE BINARY",
        "min",
        {
            "timestamp": _SINCE.replace("DAY", "2440587.5"),
            "time": _SINCE.replace("DAY", "2451544.5"),  # SQLite puts a bare time on 2000-01-01
            "boolean": "CASE lower({}) WHEN 'true' THEN 1 WHEN 'false' THEN 0 ELSE {} END",
        },
        valid="CAST({} AS NUMERIC) = {}",
    ),
    "spark": _Dialect(
        "DOUBLE",
        "CAST({} AS STRING)",
        "least",
        {
            "timestamp": "CASE WHEN typeof({}) = 'timestamp' THEN unix_micros(CAST({} AS TIMESTAMP)) / 1e6 "
            "ELSE CAST(CAST(CAST({} AS TIMESTAMP_NTZ) - TIMESTAMP_NTZ '1970-01-01' AS INTERVAL SECOND) "
            "AS DECIMAL(25, 6)) END",
            "interval": "CAST(CAST({} AS INTERVAL SECOND) AS DECIMAL(25, 6))",
        },
        position="CAST(array_position(array({}), {}) AS INT)",
    ),
}


def expression(model: Model, dialect: str) -> str:
    """One expression over the query's column names: the cluster, or NULL for a row that has none."""
    name = {"postgresql": "postgres"}.get(dialect.lower(), dialect.lower())
    if name not in _DIALECTS:
        raise ParameterError(f'No scoring SQL for "{dialect}". {suggestion(dialect, _DIALECTS)}')
    columns, tests = zip(*(_read(each, name) for each in model.inputs), strict=True)
    distances = _distances(model, _filled(model, columns, tests), name)
    least, position = _least(distances, _DIALECTS[name].least), _DIALECTS[name].position
    nearest = (
        position.format(",\n  ".join(distances), least) + " - 1"
        if position
        else _first_least(distances, least)
    )
    return f"CASE WHEN {_complete(model, tests)} THEN {nearest} END"


def _read(each: Input, dialect: str) -> tuple[str, str]:
    """The input's value as a double or as text, and the test that a number is not missing."""
    rules = _DIALECTS[dialect]
    # SQLite reads an unknown name in double quotes as a string, and would score that silently.
    column = exp.to_identifier(each.name, quoted=True).sql("mysql" if dialect == "sqlite" else dialect)
    if each.categories:
        return rules.text.replace("{}", column), ""
    raw = rules.seconds.get(each.kind, "{}").replace("{}", column)
    value = f"CAST({raw} AS {rules.double})"
    return value, " AND ".join(filter(None, [rules.valid.replace("{}", raw), _finite(value)]))


def labelled(
    model: Model, rows: str, columns: Sequence[str], carried: Sequence[str], second: bool = False
) -> str:
    """The `carried` columns of `rows`, with `cluster` and `distance`. `columns` hold DOUBLEs and text."""
    tests = [_finite(column) for column in columns]
    values = {f"value{i}": value for i, value in enumerate(_filled(model, columns, tests))}
    rows = sql.select(
        [*carried, *sql.named(values), f"{_complete(model, tests)} AS complete"], f"{sql.nested(rows)} AS r"
    )
    distances = {f"to{i}": each for i, each in enumerate(_distances(model, list(values), "duckdb"))}
    rows = sql.select([*carried, "complete", *sql.named(distances)], f"{sql.nested(rows)} AS r")
    rows = sql.select(
        ["*", f"CASE WHEN complete THEN {_least(list(distances), 'least')} END AS best"],
        f"{sql.nested(rows)} AS r",
    )
    rows = sql.select(
        ["*", f"{_first_least(list(distances), 'best')} AS cluster"], f"{sql.nested(rows)} AS r"
    )
    results = ["cluster", "sqrt(best) AS distance"]
    if second:
        others = [f"CASE WHEN cluster <> {i} THEN {name} END" for i, name in enumerate(distances)]
        results.append(f"sqrt({_least(others, 'least')}) AS runner_up")
    return sql.select([*carried, *results], f"{sql.nested(rows)} AS r")


def _finite(value: str) -> str:
    """NaN fails this too: where it exists, it sorts above infinity."""
    return f"abs({value}) <= {sql.number(sys.float_info.max)}"


def _filled(model: Model, values: Sequence[str], tests: Sequence[str]) -> list[str]:
    return [
        value if each.fill is None else f"CASE WHEN {test} THEN {value} ELSE {sql.number(each.fill)} END"
        for each, value, test in zip(model.inputs, values, tests, strict=True)
    ]


def _complete(model: Model, tests: Sequence[str]) -> str:
    pairs = zip(model.inputs, tests, strict=True)
    return sql.balanced(
        [test for each, test in pairs if not each.categories and each.fill is None], "AND", "1 = 1"
    )


def _distances(model: Model, values: Sequence[str], dialect: str) -> list[str]:
    distances = []
    for centre in model.centers:
        terms = []
        for value, (each, span) in zip(values, model.spans(), strict=True):
            if each.categories:
                terms.append(_category_term(value, each, centre[span].tolist(), dialect))
            else:
                gap, std = f"({value} - {sql.number(centre[span.start])})", model.std[span.start]
                gap = gap if std == 1 else f"({gap} / {sql.number(std)})"
                terms.append(f"{gap} * {gap}")
        distances.append(sql.total(terms))
    return distances


def _category_term(value: str, each: Input, shares: list[float], dialect: str) -> str:
    """‖one-hot − shares‖². A value that the model has not seen matches no category."""
    norm = sum(share**2 for share in shares)
    costs = {
        category: norm - share**2 + (1 - share) ** 2
        for category, share in zip(each.categories, shares, strict=True)
    }
    null = sql.number(costs.pop(None, norm))
    arms = "".join(
        f" WHEN {exp.Literal.string(text).sql(dialect)} THEN {sql.number(cost)}"
        for text, cost in costs.items()
    )
    known = f"CASE {value}{arms} ELSE {sql.number(norm)} END" if arms else sql.number(norm)
    return f"CAST(CASE WHEN {value} IS NULL THEN {null} ELSE {known} END AS {_DIALECTS[dialect].double})"


def _least(terms: Sequence[str], function: str) -> str:
    """In groups, since SQLite and PostgreSQL limit a function's arguments."""
    if len(terms) > 64:
        terms = [_least(terms[start : start + 64], function) for start in range(0, len(terms), 64)]
    return f"{function}({', '.join(terms)})" if len(terms) > 1 else terms[0]


def _first_least(distances: Sequence[str], least: str) -> str:
    return (
        f"CASE {least}\n" + "".join(f"  WHEN {each} THEN {i}\n" for i, each in enumerate(distances)) + "END"
    )
