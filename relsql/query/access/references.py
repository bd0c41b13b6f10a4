"""List the functions and tables that SQL text refers to, according to DuckDB's own parser.

sqlglot cannot read every statement that DuckDB can, and may read one differently, so it has no say here.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import duckdb

from relsql.engines.duckdb.connection import parser
from relsql.names import fold, literal
from relsql.query.access.functions import OPERATORS
from relsql.query.access.pivots import without_pivots

Node = dict[str, Any]
"""A node of the syntax tree that DuckDB's `json_serialize_sql` writes."""

_READING_NODES = {"SELECT_NODE", "SET_OPERATION_NODE", "RECURSIVE_CTE_NODE", "CTE_NODE"}
_WRITING_WORDS = {"insert", "update", "delete", "merge", "copy"}
_CACHED_TEXTS = 256  # on a caller's connection, the query and its views are checked again for each call


@dataclass(frozen=True)
class Call:
    """A call of a function or macro. Its name and its options' names are case-folded."""

    name: str
    in_from: bool = False
    arguments: tuple[Node, ...] = ()
    """The arguments that are given by position."""
    options: frozenset[str] = frozenset()
    """The names of the arguments that are given by name."""


@dataclass
class References:
    """All that one statement refers to, at any depth."""

    calls: list[Call] = field(default_factory=list)
    tables: list[tuple[str, ...]] = field(default_factory=list)
    """The parts of each name in FROM that is not a CTE's. A file path is a name of one part."""
    writes: list[str] = field(default_factory=list)
    """The kind of each nested statement that is not a query, such as the INSERT that a CTE may hold."""
    shows_catalog: bool = False
    """Whether the statement has a SHOW, or a DESCRIBE of a name."""
    exact: bool = True
    """False if DuckDB gave no syntax tree. Every word of the text is then listed, as a call and a table."""


@lru_cache(maxsize=_CACHED_TEXTS)
def references(sql: str) -> References:
    """List what DuckDB text refers to, without binding or running any of it.

    >>> found = references("WITH c AS (FROM s.t) SELECT abs(x) FROM c")
    >>> [call.name for call in found.calls], found.tables
    (['abs'], [('s', 't')])
    """
    statements = _syntax_trees(sql) or _syntax_trees(without_pivots(sql))
    return in_tree(statements) if statements else _every_word(sql)


def in_tree(tree: Any) -> References:
    """List what a syntax tree, or a part of one, refers to."""
    found, table_functions = References(), set()
    for node, ctes in _walk(tree):
        kind = str(node.get("type"))
        if kind == "TABLE_FUNCTION":
            table_functions.add(id(node["function"]))
        elif kind == "BASE_TABLE":
            parts = _name_parts(node)
            if len(parts) > 1 or fold(parts[0]) not in ctes:
                found.tables.append(parts)
        elif kind == "SHOW_REF" and "query" not in node:
            found.shows_catalog = True
        elif kind.endswith("_NODE") and kind not in _READING_NODES:
            found.writes.append(kind.partition("_")[0])
        elif "function_name" in node and node["function_name"] not in OPERATORS:
            found.calls.append(_call(node, id(node) in table_functions))
    return found


def strings(node: Node) -> list[str] | None:
    """The values of a string literal or of a list of string literals. None for any other expression."""
    is_list = node.get("function_name") == "list_value" or node.get("type") == "ARRAY_CONSTRUCTOR"
    values = []
    for item in [each for _, each in _arguments(node)] if is_list else [node]:
        if item.get("literal", {}).get("kind") == "STRING":  # DuckDB 2.0
            values.append(item["literal"].get("text", ""))
        elif item.get("class") == "CONSTANT" and item.get("value", {}).get("type") == {"id": "VARCHAR"}:
            values.append(item["value"].get("value", ""))
        else:
            return None
    return values


def split_strings(node: Node) -> list[str] | None:
    """The values of `string_split` of two literals, which is how relsql lists files. Otherwise None."""
    if node.get("function_name") == "string_split":
        match [strings(each) for _, each in _arguments(node)]:
            case [[text], [separator]]:
                return text.split(separator)
    return None


def constant_text(node: Node) -> str | None:
    """Compute an expression of pure functions as text. Return None if it reads a column or a table."""
    if any(each.get("class") in ("COLUMN_REF", "SUBQUERY") for each, _ in _walk(node)):
        return None
    [statement] = _syntax_trees("SELECT 1")
    statement["node"]["select_list"] = [node]
    select = deserialised(json.dumps({"error": False, "statements": [statement]}))
    return _text_of(select) if select else None


def deserialised(document: str) -> str | None:
    """Write the JSON of a syntax tree as SQL. Return None if the JSON is no such tree."""
    return _text_of(f"SELECT json_deserialize_sql({literal(document)})")


def _text_of(select: str) -> str | None:
    """Run a SELECT of one text value on an empty database. Return None if it fails."""
    try:
        select.encode()
        with parser() as connection:
            [(value,)] = connection.execute(select).fetchall()
    except (duckdb.Error, ValueError):
        return None
    return value if isinstance(value, str) else None


def _syntax_trees(sql: str) -> list[Node]:
    """Parse SELECT statements. The list is empty for any other text, and for one too deep to read."""
    if "\0" in sql:  # DuckDB would stop reading there
        return []
    document = _text_of(f"SELECT json_serialize_sql({literal(sql)}, skip_null := true)")
    try:
        return json.loads(document or "{}").get("statements", [])
    except (ValueError, RecursionError):
        return []


def _every_word(sql: str) -> References:
    """Overestimate the references of text that has no syntax tree, by taking every word for a name."""
    words = set(re.findall(r"\w+", fold(sql))) | set(re.findall(r"\w+", fold(sql), re.ASCII))
    words |= {name.replace('""', '"') for name in re.findall(r'(?="((?:[^"]|"")+)")', fold(sql))}
    return References(
        calls=[Call(word, options=frozenset(words)) for word in sorted(words)],
        tables=[(word,) for word in sorted(words)],
        writes=sorted(word.upper() for word in words & _WRITING_WORDS),
        exact=False,
    )


def _walk(tree: Any) -> Iterator[tuple[Node, frozenset[str]]]:
    """Yield each node before those inside it, with the case-folded names of the CTEs that it can see."""
    pending: list[tuple[Any, frozenset[str]]] = [(tree, frozenset())]
    while pending:
        node, ctes = pending.pop()
        if isinstance(node, list):
            pending += [(item, ctes) for item in reversed(node)]
        elif isinstance(node, dict):
            yield node, ctes
            for cte in node.get("cte_map", {}).get("map", ()):
                pending.append((cte["value"], ctes))
                ctes |= {fold(cte["key"])}
            for key, child in node.items():
                if key == "right" and "cte_name" in node:  # the recursive half of a recursive CTE
                    pending.append((child, ctes | {fold(node["cte_name"])}))
                elif key != "cte_map" and isinstance(child, list | dict):
                    pending.append((child, ctes))


def _name_parts(table: Node) -> tuple[str, ...]:
    if path := table.get("qualified_name", {}).get("path"):  # DuckDB 2.0
        return tuple(path)
    qualifiers = [table[key] for key in ("catalog_name", "schema_name") if table.get(key)]
    return (*qualifiers, table.get("table_name", ""))


def _call(node: Node, in_from: bool) -> Call:
    positional, options = [], set()
    for name, value in _arguments(node):
        if in_from and value.get("type") == "COMPARE_EQUAL" and "column_names" in value["left"]:
            name = value["left"]["column_names"][-1]  # a table function also takes `name = value`
        if name:
            options.add(fold(name))
        else:
            positional.append(value)
    return Call(fold(node["function_name"]), in_from, tuple(positional), frozenset(options))


def _arguments(node: Node) -> list[tuple[str | None, Node]]:
    """Each argument of a call with its name, if any. DuckDB 2.0 has "arguments", and 1.5 "children"."""
    named = [(each.get("name"), each["expression"]) for each in node.get("arguments", ())]
    return named or [(each.get("alias"), each) for each in node.get("children", ())]
