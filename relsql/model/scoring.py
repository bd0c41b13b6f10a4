"""Generate one SQL expression that gives a row's nearest centre, in any of several dialects.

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
from relsql.model.ranking import category_costs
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
    pair: tuple[str, str] | None = None
    """Templates that pair a distance with its centre's number, and that take the number from the least pair.
    With them, each distance is written and computed once."""
    lookup: str = ""
    """A template for a text's cost, whose search among the categories is the same SQL for every centre, so
    that the engine does it once. The `costs` of the `texts` are followed by those of unseen text and NULL."""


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
        lookup="[{costs}][coalesce(list_position([{texts}], {value}), {unseen}) "
        "+ CAST({value} IS NULL AS INTEGER)]",
    ),
    "postgres": _Dialect(
        "DOUBLE PRECISION",
        'CAST({} AS TEXT) COLLATE "C"',
        "least",
        # A time of day is what its clock shows. Without the cast, PostgreSQL would subtract its offset.
        _EPOCH | {"time": "EXTRACT(EPOCH FROM CAST({} AS TIME))", "boolean": "CAST({} AS INTEGER)"},
        pair=("ARRAY[{}, {}]", "CAST(({})[2] AS INTEGER)"),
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
        pair=("named_struct('d', {}, 'n', {})", "{}.n"),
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
    distances = _distances(model, filled(model, columns, tests), name)
    rules = _DIALECTS[name]
    if name == "duckdb":
        # DuckDB computes a repeated part only once, unless the part is inside a CASE.
        listed = ",\n  ".join(distances)
        return (
            f"(list_position([{listed}], {least(distances)}) - CASE WHEN {complete(model, tests)} THEN 1 END)"
        )
    if rules.pair:
        pair, number = rules.pair
        pairs = [f"\n  {pair.format(distance, cluster)}" for cluster, distance in enumerate(distances)]
        nearest = number.format(least(pairs, rules.least))
    else:
        nearest = first_least(distances, least(distances, rules.least))
    return f"CASE WHEN {complete(model, tests)} THEN {nearest} END"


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
        return value, f"{rules.is_number.replace('{}', raw)} AND {finite(value)}"
    return value, finite(value)


def finite(value: str) -> str:
    """Return a test that a value is finite. NaN fails it too, since engines that have NaN sort it highest."""
    return f"abs({value}) <= {sql.number(sys.float_info.max)}"


def filled(model: Model, values: Sequence[str], tests: Sequence[str]) -> list[str]:
    """Return SQL for each input's value, replaced by the input's `fill`, if any, where its test fails."""
    return [
        value if each.fill is None else f"CASE WHEN {test} THEN {value} ELSE {sql.number(each.fill)} END"
        for each, value, test in zip(model.inputs, values, tests, strict=True)
    ]


def complete(model: Model, tests: Sequence[str]) -> str:
    """Return a test that a row has every number that the model cannot fill in."""
    pairs = zip(model.inputs, tests, strict=True)
    required = [test for each, test in pairs if not each.categories and each.fill is None]
    return sql.balanced(required, "AND", "1 = 1")


def squared_gap(value: str, centre: str, std: float) -> str:
    """Return SQL for a number's part of a squared distance, given SQL for the number and for the centre's."""
    gap = f"({value} - {centre})" if std == 1 else f"(({value} - {centre}) / {sql.number(std)})"
    return f"{gap} * {gap}"


def _distances(model: Model, values: Sequence[str], dialect: str) -> list[str]:
    """Return SQL for the squared, scaled distance to each centre, given SQL for each input's value."""
    costs, distances = category_costs(model), []
    for cluster, centre in enumerate(model.centers):
        terms = []
        for position, (value, (each, span)) in enumerate(zip(values, model.spans(), strict=True)):
            if each.categories:
                terms.append(_category_term(value, each, costs[position][:, cluster].tolist(), dialect))
            else:
                terms.append(squared_gap(value, sql.number(centre[span.start]), model.std[span.start]))
        distances.append(sql.total(terms))
    return distances


def _category_term(value: str, each: Input, costs: list[float], dialect: str) -> str:
    """Return SQL that looks up a text value in one centre's `costs`, whose last is for an unseen value."""
    rules, numbers = _DIALECTS[dialect], [sql.number(cost) for cost in costs]
    by_text = dict(zip(each.categories, numbers, strict=False))
    unseen = numbers[-1]
    null = by_text.pop(None, unseen)
    if rules.lookup and by_text:
        texts = ", ".join(_literal(text, dialect) for text in by_text)
        listed = ", ".join([*by_text.values(), unseen, null])
        return rules.lookup.format(value=value, texts=texts, costs=listed, unseen=len(by_text) + 1)
    otherwise = unseen if null == unseen else f"CASE WHEN {value} IS NULL THEN {null} ELSE {unseen} END"
    branches = "".join(f" WHEN {_literal(text, dialect)} THEN {cost}" for text, cost in by_text.items())
    cost = f"CASE {value}{branches} ELSE {otherwise} END" if branches else otherwise
    return f"CAST({cost} AS {rules.double})"


def least(terms: Sequence[str], function: str = "least") -> str:
    """Return SQL for the least of the terms, nesting calls of `function` if there are too many for one."""
    if len(terms) > _MOST_ARGUMENTS:
        starts = range(0, len(terms), _MOST_ARGUMENTS)
        terms = [least(terms[start : start + _MOST_ARGUMENTS], function) for start in starts]
    return f"{function}({', '.join(terms)})" if len(terms) > 1 else terms[0]


def first_least(distances: Sequence[str], best: str) -> str:
    """Return SQL for the index of the first of `distances` that equals `best`."""
    branches = "".join(f"  WHEN {distance} THEN {i}\n" for i, distance in enumerate(distances))
    return f"CASE {best}\n{branches}END"
