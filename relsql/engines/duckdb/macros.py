"""Refuse a database whose macros replace the built-in functions that relsql's own SQL calls.

DuckDB prefers a macro to a built-in function of the same name, even for an operator or `count(*)`. Other
macros are no obstacle, and a query may call them.
"""

from relsql.engines.base import Engine
from relsql.errors import SourceError
from relsql.names import fold, quoted

_CALLED = """
    + - * / & >> || abs arg_min avg bool_and bool_or ceil contains count count_star current_database
    current_setting dense_rank duckdb_constraints duckdb_databases duckdb_tables duckdb_views encode epoch
    exp floor greatest hash isfinite isinf isnan lag least list list_extract list_position list_value ln
    lower max min nfc_normalize nullif range read_csv read_parquet regexp_extract regexp_full_match
    regexp_matches regexp_replace replace row_number sqrt strip_accents strftime struct_pack sum translate
    trim try_strptime unnest year
"""
CALLED = frozenset(_CALLED.split())
"""The functions and operators in the SQL that relsql writes."""

_VISIBLE_MACROS = """
SELECT database_name, schema_name, function_name FROM system.main.duckdb_functions()
WHERE NOT internal AND system.main.in_search_path(database_name, schema_name)"""


def check_macros(engine: Engine) -> None:
    """Raise `SourceError` if a macro on the search path has the name of a function that relsql calls."""
    for database, schema, name in engine.rows(_VISIBLE_MACROS):
        if fold(name) in CALLED:
            raise SourceError(
                f"The macro {quoted(database, schema, name)} replaces a built-in function that relsql needs. "
                "Rename the macro, or move it to a schema that is not on the search path."
            )
