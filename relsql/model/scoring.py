"""Generate SQL that labels rows with their nearest centre.

Distances are written as sums of squared differences. The expanded form x² − 2xc + c² would be shorter, but it
loses every digit for values far from zero.
"""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sqlglot
from sqlglot import exp

from relsql.errors import ParameterError, suggestion
from relsql.model.model import Input, Model
from relsql.names import fold
from relsql.sumprod import sql


@dataclass(frozen=True)
class _Dialect:
    """How one SQL dialect spells the parts of a scoring expression. In a template, {} is the operand."""

    double: str
    """The name of the 64-bit floating-point type."""
    text: str
    """A template that casts a value to text which compares exactly, whatever the column's collation."""
    least: str
    """The name of the function that returns the least of its arguments."""
    to_number: Mapping[str, str]
    """A template for each kind of input that a plain cast cannot make a number. Times become seconds."""
    is_number: str = ""
    """A template that tests for a number, in a dialect whose cast silently turns other text into 0."""
    position: str = ""
    """A template for the position, from 1, of an item in a list. It replaces `CASE least(...) WHEN ...` in
    engines that would compute that operand again for each of the k branches."""


_MOST_ARGUMENTS = 64  # SQLite and PostgreSQL limit a function call to about 100 arguments
_EPOCH = dict.fromkeys(("timestamp", "time", "interval"), "EXTRACT(EPOCH FROM {})")
# Seconds from the Julian day `day` to `text`, for a time that SQLite holds as text.
_SQLITE_SECONDS = (
    "CASE WHEN typeof({{}}) = 'text' THEN round((julianday({text}) - {day}) * 86400, 3) ELSE {{}} END"
)
_SQLITE_WITHOUT_ZONE = "substr({}, 1, instr(replace({}, '-', '+') || '+', '+') - 1)"
_DIALECTS = {
    "duckdb": _Dialect(
        "DOUBLE",
        "(CAST({} AS TEXT) COLLATE c)",
        "least",
        dict.fromkeys(_EPOCH, "epoch({})"),
        position="list_position([{}], {})",
    ),
    "postgres": _Dialect(
        "DOUBLE PRECISION",
        'CAST({} AS TEXT) COLLATE "C"',
        "least",
        # A time of day is what its clock shows. Without the cast, PostgreSQL would subtract its offset.
        _EPOCH | {"time": "EXTRACT(EPOCH FROM CAST({} AS TIME))", "boolean": "CAST({} AS INTEGER)"},
    ),
    "sqlite": _Dialect(
        "REAL",
        "CAST({} AS TEXT) COLLATE BINARY",
        "min",
        {
            "timestamp": _SQLITE_SECONDS.format(text="{}", day=2440587.5),  # 1970-01-01
            # SQLite puts a bare time on 2000-01-01.
            "time": _SQLITE_SECONDS.format(text=_SQLITE_WITHOUT_ZONE, day=2451544.5),
            "boolean": "CASE lower({}) WHEN 'true' THEN 1 WHEN 'false' THEN 0 ELSE {} END",
        },
        is_number="CAST({} AS NUMERIC) = {}",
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
    """Return one SQL expression, over the query's column names, that gives a row's cluster number.

    It gives NULL for a row that lacks a number which the model does not fill in.
    """
    name = {"postgresql": "postgres"}.get(dialect.lower(), dialect.lower())
    if name not in _DIALECTS:
        raise ParameterError(f'No scoring SQL for "{dialect}". {suggestion(dialect, _DIALECTS)}')
    renamed = _postgres_names(model) if name == "postgres" else {}
    references = [_column(renamed.get(fold(each.name), each.name), name) for each in model.inputs]
    reads = [_read(each, column, name) for each, column in zip(model.inputs, references, strict=True)]
    columns, tests = zip(*reads, strict=True)
    distances = _distances(model, _filled(model, columns, tests), name)
    rules = _DIALECTS[name]
    least = _least(distances, rules.least)
    if rules.position:
        nearest = rules.position.format(",\n  ".join(distances), least) + " - 1"
    else:
        nearest = _first_least(distances, least)
    return f"CASE WHEN {_complete(model, tests)} THEN {nearest} END"


def _postgres_names(model: Model) -> dict[str, str]:
    """Return PostgreSQL's name for each column that the model's query spells out, by its folded name.

    DuckDB keeps the case of `AS LogPrice`, whereas PostgreSQL lowers it unless it is quoted. A name's
    outermost mention counts, so that `SELECT *` takes the spelling of the subquery below it.
    """
    try:
        query = sqlglot.parse_one(model.query, read=model.dialect)
    except (sqlglot.errors.SqlglotError, ValueError):
        return {}
    names: dict[str, str] = {}
    for node in query.find_all(exp.Select, exp.TableAlias, bfs=True):
        for item in node.expressions if isinstance(node, exp.Select) else node.args.get("columns") or ():
            name = item.args.get("alias") or (item.this if isinstance(item, exp.Column) else item)
            if isinstance(name, exp.Identifier):
                names.setdefault(fold(name.name), name.name if name.quoted else fold(name.name))
    return names


def _column(name: str, dialect: str) -> str:
    """Return SQL that refers to the column called exactly `name`."""
    # SQLite reads an unknown name in double quotes as a string, and would score that silently.
    column = exp.to_identifier(name, quoted=True).sql("mysql" if dialect == "sqlite" else dialect)
    return f"IDENTIFIER({_literal(column, dialect)})" if dialect == "spark" and "${" in name else column


def _literal(text: str | None, dialect: str) -> str:
    """Return SQL for a text constant. Spark substitutes ${name} even inside quotes, so ${ is split."""
    constant = exp.Literal.string(text).sql(dialect)
    return constant.replace("${", "$' '{") if dialect == "spark" else constant


def _read(each: Input, column: str, dialect: str) -> tuple[str, str]:
    """Return SQL for an input's value, as a double or text, and a test that a number is not missing."""
    rules = _DIALECTS[dialect]
    if each.categories:
        return rules.text.replace("{}", column), ""
    raw = rules.to_number.get(each.kind, "{}").replace("{}", column)
    value = f"CAST({raw} AS {rules.double})"
    if rules.is_number:
        return value, f"{rules.is_number.replace('{}', raw)} AND {_finite(value)}"
    return value, _finite(value)


def labelled(
    model: Model, rows: str, columns: Sequence[str], carried: Sequence[str], second: bool = False
) -> str:
    """Return a DuckDB query that labels the rows of the query `rows` with `cluster` and `distance`.

    `columns` name the model's inputs in `rows`, already as doubles or text. The `carried` columns are passed
    through. With `second`, the column `runner_up` gives the distance to the second nearest centre.
    """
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
    """Return a test that a value is finite. NaN fails it too, since engines that have NaN sort it highest."""
    return f"abs({value}) <= {sql.number(sys.float_info.max)}"


def _filled(model: Model, values: Sequence[str], tests: Sequence[str]) -> list[str]:
    """Return SQL for each input's value, replaced by the input's `fill`, if any, where its test fails."""
    return [
        value if each.fill is None else f"CASE WHEN {test} THEN {value} ELSE {sql.number(each.fill)} END"
        for each, value, test in zip(model.inputs, values, tests, strict=True)
    ]


def _complete(model: Model, tests: Sequence[str]) -> str:
    """Return a test that a row has every number that the model cannot fill in."""
    pairs = zip(model.inputs, tests, strict=True)
    required = [test for each, test in pairs if not each.categories and each.fill is None]
    return sql.balanced(required, "AND", "1 = 1")


def _distances(model: Model, values: Sequence[str], dialect: str) -> list[str]:
    """Return SQL for the squared, scaled distance to each centre, given SQL for each input's value."""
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
    """Return SQL for the squared distance from a text value's one-hot vector to a centre's category `shares`.

    A value that the model has not seen has a vector of zeros.
    """
    norm = sum(share**2 for share in shares)
    costs = {
        category: norm - share**2 + (1 - share) ** 2
        for category, share in zip(each.categories, shares, strict=True)
    }
    null = sql.number(costs.pop(None, norm))
    branches = "".join(
        f" WHEN {_literal(text, dialect)} THEN {sql.number(cost)}" for text, cost in costs.items()
    )
    known = f"CASE {value}{branches} ELSE {sql.number(norm)} END" if branches else sql.number(norm)
    return f"CAST(CASE WHEN {value} IS NULL THEN {null} ELSE {known} END AS {_DIALECTS[dialect].double})"


def _least(terms: Sequence[str], function: str) -> str:
    """Return SQL for the least of the terms, nesting calls of `function` if there are too many for one."""
    if len(terms) > _MOST_ARGUMENTS:
        starts = range(0, len(terms), _MOST_ARGUMENTS)
        terms = [_least(terms[start : start + _MOST_ARGUMENTS], function) for start in starts]
    return f"{function}({', '.join(terms)})" if len(terms) > 1 else terms[0]


def _first_least(distances: Sequence[str], least: str) -> str:
    """Return SQL for the index of the first of `distances` that equals `least`."""
    branches = "".join(f"  WHEN {distance} THEN {i}\n" for i, distance in enumerate(distances))
    return f"CASE {least}\n{branches}END"
