"""Refuse SQL that would write a file, or change a setting or a database. This holds for SQL of any origin.

Some of DuckDB's functions act as soon as they are bound, so the text must be checked before the engine is
asked anything about it, even its columns.
"""

import re
from collections.abc import Iterator

from relsql.engines.base import Definition, StoredSql
from relsql.errors import QueryError
from relsql.names import fold
from relsql.query.access import functions
from relsql.query.access.references import (
    Call,
    References,
    constant_text,
    deserialised,
    in_tree,
    references,
    strings,
)

_SYSTEM_VIEW = re.compile(r"information_schema|pg_catalog|(duckdb|pg)_\w+")


def check_read_only(text: Definition, stored: StoredSql) -> list[str]:
    """Raise `QueryError` unless the text only reads, and so does every view and macro that it reaches.

    Returns the literal paths and glob patterns that any of them gives to DuckDB's file readers.
    """
    pending, seen = [(text.label, references(text.sql))], {text}
    paths: list[str] = []
    while pending:
        label, found = pending.pop()
        if found.writes:
            raise _refusal(label, f"holds the statement {found.writes[0]}")
        reached = list(_views(found, stored))
        for call in found.calls:
            macros = stored.macros(call.name)
            reached += macros
            if _changes(call, is_macro=bool(macros)):
                raise _refusal(label, f"calls {call.name}()")
            if options := sorted(call.options & functions.CHANGING_OPTIONS):
                raise _refusal(label, f"uses the option {options[0]}")
            if call.name in functions.READERS and call.arguments:
                paths += strings(call.arguments[0]) or ()
            if call.name in functions.RUNNING_TEXT and (call.arguments or not macros):
                pending.append((label, _statement_run_by(call, label, stored)))
        pending += [(each.label, references(each.sql)) for each in reached if each not in seen]
        seen.update(reached)
    return paths


def _changes(call: Call, is_macro: bool) -> bool:
    """Whether the function has an effect. A user's macro may be named like a command, and is let through."""
    if call.name in functions.CHANGING:
        return True
    is_command = call.in_from and functions.COMMAND.search(call.name)
    return bool(is_command) and not is_macro and call.name not in functions.RUNNING_TEXT


def _views(found: References, stored: StoredSql) -> Iterator[Definition]:
    """Yield the stored views and generated columns that binding the statement may bind too."""
    if found.shows_catalog:
        yield from stored.views(None)
    for parts in found.tables:
        yield from stored.views(parts) or (stored.views(None) if _is_system_view(parts) else ())
    for call in found.calls:
        if call.name in functions.NAMING_TABLES and (call.in_from or not found.exact):
            names = strings(call.arguments[0]) if call.arguments else None
            if names is None or not all(re.fullmatch(r"[\w.]+", name) for name in names):
                yield from stored.views(None)
            for name in names or ():
                parts = tuple(name.split("."))
                yield from stored.views(None if _is_system_view(parts) else parts)


def _is_system_view(parts: tuple[str, ...]) -> bool:
    """Whether a name may be one of DuckDB's own views, some of which bind every view to list its columns."""
    return any(_SYSTEM_VIEW.fullmatch(fold(part)) for part in parts)


def _statement_run_by(call: Call, label: str, stored: StoredSql) -> References:
    """The references of the statement that a call such as query('...') runs, which must be a constant."""
    text = None
    if call.arguments:
        inner = [each.name for each in in_tree(call.arguments[0]).calls]
        if all(name in functions.PURE and not stored.macros(name) for name in inner):
            text = constant_text(call.arguments[0])
    if text is not None and call.name == "json_execute_serialized_sql":
        text = deserialised(text)
    if text is None:
        raise QueryError(
            f"{label} gives {call.name}() a statement that is not constant, so relsql cannot check that it "
            "only reads. Write the statement itself in its place."
        )
    return references(text)


def _refusal(label: str, action: str) -> QueryError:
    return QueryError(
        f"{label} {action}, which would write a file or change a setting or the database. "
        "A query may only read: do that outside relsql."
    )
