"""List a connection's macros, and refuse those that replace a built-in function that relsql calls.

DuckDB prefers a macro to a built-in function of the same name, even for an operator or `count(*)`. Other
macros are no obstacle, and a query may call them.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from relsql.engines.base import Engine
from relsql.errors import SourceError
from relsql.names import fold, quoted

_CALLED = """
    !~~ & * + - / >> abs arg_min array_length avg bool_and bool_or ceil contains count count_star
    current_database current_setting dense_rank duckdb_constraints duckdb_databases duckdb_tables duckdb_views
    encode epoch exp floor greatest hash isfinite isinf isnan lag least list list_distance list_extract
    list_inner_product list_position list_transform list_value ln lower max min nfc_normalize nullif pow range
    read_csv read_parquet regexp_extract regexp_full_match regexp_matches regexp_replace replace row_number
    sqrt strftime string_split strip_accents struct_pack substr sum translate trim try_strptime unnest year ||
"""
CALLED = frozenset(_CALLED.split())
"""The functions and operators in the SQL that relsql writes."""

# The statement calls nothing by a bare name, since a macro can take the place of any built-in function.
_FUNCTIONS = """
SELECT DISTINCT function_name, database_name, schema_name,
  CASE WHEN NOT internal THEN function_type END, CASE WHEN NOT internal THEN macro_definition END,
  CASE WHEN NOT internal THEN system.main.in_search_path(database_name, schema_name) END
FROM system.main.duckdb_functions()"""


@dataclass(frozen=True)
class Macro:
    """One definition of a macro that a user created."""

    database: str
    schema: str
    name: str
    select: str
    """The macro's body, as a SELECT."""
    on_search_path: bool


def list_functions(engine: Engine) -> tuple[set[str], list[Macro]]:
    """The case-folded names of the functions that are no user's macros, and the users' macros.

    DuckDB takes tens of milliseconds to list them, however few macros there are.
    """
    built_in, macros = set(), []
    for name, database, schema, kind, body, on_search_path in engine.rows(_FUNCTIONS):
        if body is None:
            built_in.add(fold(name))
        else:
            select = body if kind == "table_macro" else f"SELECT {body}"
            macros.append(Macro(database, schema, name, select, on_search_path))
    return built_in, macros


def check_macros(macros: Iterable[Macro]) -> None:
    """Raise `SourceError` if a macro on the search path has the name of a function that relsql calls."""
    for macro in macros:
        if macro.on_search_path and fold(macro.name) in CALLED:
            raise SourceError(
                f"The macro {quoted(macro.database, macro.schema, macro.name)} replaces a built-in function "
                "that relsql needs. Rename the macro, or move it to a schema that is not on the search path."
            )
