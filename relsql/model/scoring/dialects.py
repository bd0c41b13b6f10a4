"""How each SQL dialect names a column, reads its values, and spells the parts of a scoring expression."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass

import sqlglot
from sqlglot import exp

from relsql.model.model import Input, Model
from relsql.names import fold
from relsql.sumprod import sql


@dataclass(frozen=True)
class Dialect:
    """How one SQL dialect spells the parts of a scoring expression. In a template, {} is the operand."""

    double: str
    """The name of the 64-bit floating-point type."""
    text: str
    """A template that casts a value to text which compares exactly, whatever the column's collation."""
    least: str
    """The name of the function that returns the least of its arguments."""
    to_number: Mapping[str, str]
    """A template for each kind of input that a plain cast cannot make a number. Times become seconds."""
    element: str
    """A template for an array's element at `position`, counted from 1, or at `offset`, counted from 0."""
    length: str
    """A template for an array's length, which is NULL or 0 for anything but an array of one dimension."""
    greatest: str = "greatest"
    is_number: str = ""
    """A template that tests for a number, in a dialect whose cast silently turns other text into 0."""
    pair: tuple[str, str] | None = None
    """Templates that pair a distance with its centre's number, and that take the number from the least pair.
    With them, each distance is written and computed once."""
    lookup: str = ""
    """A template for a text's cost, whose search among the categories is the same SQL for every centre, so
    that the engine does it once. The `costs` of the `texts` are followed by those of unseen text and NULL."""


_EPOCH = dict.fromkeys(("timestamp", "time", "interval"), "EXTRACT(EPOCH FROM {})")
# Seconds from the Julian day `day` to `text`, for a time that SQLite holds as text.
_SQLITE_SECONDS = (
    "CASE WHEN typeof({{}}) = 'text' THEN round((julianday({text}) - {day}) * 86400, 3) ELSE {{}} END"
)
_SQLITE_WITHOUT_ZONE = "substr({}, 1, instr(replace({}, '-', '+') || '+', '+') - 1)"
DIALECTS = {
    "duckdb": Dialect(
        "DOUBLE",
        "(CAST({} AS TEXT) COLLATE c)",
        "least",
        dict.fromkeys(_EPOCH, "epoch({})"),
        element="{}[{position}]",
        length="len({})",
        lookup="[{costs}][coalesce(list_position([{texts}], {value}), {unseen}) "
        "+ CAST({value} IS NULL AS INTEGER)]",
    ),
    "postgres": Dialect(
        "DOUBLE PRECISION",
        'CAST({} AS TEXT) COLLATE "C"',
        "least",
        # A time of day is what its clock shows. Without the cast, PostgreSQL would subtract its offset.
        _EPOCH | {"time": "EXTRACT(EPOCH FROM CAST({} AS TIME))", "boolean": "CAST({} AS INTEGER)"},
        element="{}[array_lower({}, 1) + {offset}]",
        length="CASE WHEN array_ndims({}) = 1 THEN cardinality({}) END",
        pair=("ARRAY[{}, {}]", "CAST(({})[2] AS INTEGER)"),
    ),
    "sqlite": Dialect(
        "REAL",
        "CAST({} AS TEXT) COLLATE BINARY",
        "min",
        {
            "timestamp": _SQLITE_SECONDS.format(text="{}", day=2440587.5),  # 1970-01-01
            # SQLite puts a bare time on 2000-01-01.
            "time": _SQLITE_SECONDS.format(text=_SQLITE_WITHOUT_ZONE, day=2451544.5),
            "boolean": "CASE lower({}) WHEN 'true' THEN 1 WHEN 'false' THEN 0 ELSE {} END",
        },
        element="json_extract({}, '$[{offset}]')",
        length="CASE WHEN json_valid({}) THEN json_array_length({}) END",
        greatest="max",
        is_number="CAST({} AS NUMERIC) = {}",
    ),
    "spark": Dialect(
        "DOUBLE",
        "CAST({} AS STRING)",
        "least",
        {
            "timestamp": "CASE WHEN typeof({}) = 'timestamp' THEN unix_micros(CAST({} AS TIMESTAMP)) / 1e6 "
            "ELSE CAST(CAST(CAST({} AS TIMESTAMP_NTZ) - TIMESTAMP_NTZ '1970-01-01' AS INTERVAL SECOND) "
            "AS DECIMAL(25, 6)) END",
            "interval": "CAST(CAST({} AS INTERVAL SECOND) AS DECIMAL(25, 6))",
        },
        element="try_element_at({}, {position})",
        length="size({})",
        pair=("named_struct('d', {}, 'n', {})", "{}.n"),
    ),
}


def columns(model: Model, dialect: str) -> dict[str, str]:
    """Return SQL that refers to each column that the model reads, by that column's name."""
    renamed = _postgres_names(model) if dialect == "postgres" else {}
    names = dict.fromkeys(each.column for each in model.inputs)
    return {name: _column(renamed.get(fold(name), name), dialect) for name in names}


def length_tests(model: Model, references: Mapping[str, str], dialect: str) -> list[str]:
    """Return a test for each column of arrays: that it is as long as the model's, or else is NULL."""
    lengths = {references[each.column]: each.element.length for each in model.inputs if each.element}
    return [
        f"({column} IS NULL OR {DIALECTS[dialect].length.replace('{}', column)} = {length})"
        for column, length in lengths.items()
    ]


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
    return f"IDENTIFIER({literal(column, dialect)})" if dialect == "spark" and "${" in name else column


def literal(text: str | None, dialect: str) -> str:
    """Return SQL for a text constant. Spark substitutes ${name} even inside quotes, so ${ is split."""
    constant = exp.Literal.string(text).sql(dialect)
    return constant.replace("${", "$' '{") if dialect == "spark" else constant


def read(each: Input, column: str, dialect: str) -> tuple[str, str]:
    """Return SQL for an input's value, as a double or text, and a test that a number is not missing."""
    rules = DIALECTS[dialect]
    if each.categories:
        return rules.text.replace("{}", column), ""
    if each.element:
        place = each.element.position
        column = rules.element.format(column, column, position=place, offset=place - 1)
    raw = rules.to_number.get(each.kind, "{}").replace("{}", column)
    value = f"CAST({raw} AS {rules.double})"
    if rules.is_number:
        return value, f"{rules.is_number.replace('{}', raw)} AND {finite(value)}"
    return value, finite(value)


def finite(value: str) -> str:
    """Return a test that a value is finite. NaN fails it too, since engines that have NaN sort it highest."""
    return f"abs({value}) <= {sql.number(sys.float_info.max)}"
