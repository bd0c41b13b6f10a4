"""Find the tables that `CsvOptions` apply to, and check that they have the columns named in --csv-text."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from relsql.engines.base import Engine
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import ParameterError, SourceError, suggestion
from relsql.names import matching
from relsql.sources.catalog import SourceCatalog
from relsql.sources.csv_options import CsvOptions, RememberedName, kept_as_text
from relsql.sources.folders.file_names import table_name
from relsql.sources.source_table import SourceTable


def reads_text(engine: Engine) -> bool:
    """Tell whether the engine has loaded any table that `CsvOptions` apply to."""
    catalog = engine.catalog
    return isinstance(catalog, SourceCatalog) and any(is_loaded for _, is_loaded in catalog.text_tables())


def check_text_columns(engine: Engine, options: CsvOptions) -> None:
    """Refuse a name in `text_columns` that no table has, whether the query uses that table or not.

    A name that a model remembers is not checked, and an empty one stands for none.
    """
    unknown = [name for name in options.text_columns if name and not isinstance(name, RememberedName)]
    if not unknown:
        return
    seen: list[tuple[str, str]] = []
    for table, header in _headers(engine):
        # A file that --table has renamed also keeps its own name.
        called = {table.name, table_name(table.path.name) if table.path else table.name}
        unknown = [name for name in unknown if not any(kept_as_text(each, header, [name]) for each in called)]
        if not unknown:
            return
        seen += [(table.name, column) for column in header]
    hint = _hint(unknown[0], seen) if seen else "Leave it out."
    raise ParameterError(f'--csv-text: no CSV file or sheet has the column "{unknown[0]}". {hint}')


def _headers(engine: Engine) -> Iterator[tuple[SourceTable, Sequence[str]]]:
    """Read the column names of one table after another, loaded ones first, passing over broken ones."""
    if not isinstance(engine, DuckDBEngine) or not isinstance(engine.catalog, SourceCatalog):
        return
    for listed, _ in sorted(engine.catalog.text_tables(), key=lambda pair: not pair[1]):
        for table in listed.contents() if listed.contents else [listed]:
            header: Sequence[str] = ()
            with suppress(SourceError), _without_warnings():
                header = table.header(engine) if table.header else ()
            yield table, header


def _hint(name: str, seen: Sequence[tuple[str, str]]) -> str:
    """Suggest one of the columns that were `seen`, each with its table, in the form that `name` has."""
    if "." not in name:
        return suggestion(name, (column for _, column in seen))
    elsewhere = [(table, column) for table, column in seen if matching(name.partition(".")[2], [column])]
    return suggestion(name, map(".".join, elsewhere or seen))


@contextmanager
def _without_warnings() -> Iterator[None]:
    """Hold back this thread's messages about a file, which are given when a query reads it."""
    log, thread = logging.getLogger("relsql"), threading.get_ident()

    def is_from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    log.addFilter(is_from_elsewhere)
    try:
        yield
    finally:
        log.removeFilter(is_from_elsewhere)
