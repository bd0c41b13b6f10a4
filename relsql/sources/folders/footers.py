"""Read the schemas in Parquet files' footers, with DuckDB."""

import glob
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relsql.engines.base import Engine
from relsql.names import literal
from relsql.stores.copies import mirror_of

if TYPE_CHECKING:
    from relsql.stores.mirror import Mirror

_TRAILER_BYTES = 8  # after the footer: its length, and the signature
NULL_TYPE = '"NULL"'
"""DuckDB's type for a column that was written with no type, because all of its values were missing."""


@dataclass(frozen=True)
class StoredColumn:
    """A column as one Parquet file stores it."""

    position: int
    name: str
    type: str
    """The type that DuckDB reads it as."""
    field_id: int | None
    nanoseconds: bool
    """Whether the column, or a field inside it, counts time in nanoseconds."""
    leaves: range
    """The numbers of its chunks in each row group. A nested column has one for each innermost field."""


def paths_sql(paths: Iterable[Path]) -> str:
    """Write paths as an SQL list for DuckDB's readers, escaping the wildcards * ? and [."""
    return list_sql([glob.escape(str(path.absolute())) for path in paths])


def list_sql(texts: Sequence[str]) -> str:
    """Write texts as an SQL list. Thousands are parsed much faster in one string than one by one."""
    separator = "|"
    while any(separator in text for text in texts):
        separator += ";"
    return f"string_split({literal(separator.join(texts))}, {literal(separator)})"


def values_sql(texts: Sequence[str | None], sql_type: str) -> str:
    """Write one value for each file, given as text or None, as an SQL list of `sql_type`."""
    marked = list_sql(["" if text is None else f"={text}" for text in texts])
    return f"(CAST(list_transform({marked}, lambda x: substr(nullif(x, ''), 2)) AS {sql_type}[]))"


def stored_columns(paths: Sequence[Path], engine: Engine) -> dict[Path, tuple[StoredColumn, ...]]:
    """The columns of each file. Files with equal schemas share one tuple."""
    if not paths:
        return {}
    if mirror := mirror_of(paths[0]):
        _fetch_footers(mirror, paths)
    # A footer lists its schema's nodes depth first. The root's name differs from writer to writer.
    # Names are compared as bytes and the order is spelled out, whatever a caller's connection defaults to.
    node = "(encode(name), num_children, field_id, logical_type, type, converted_type, scale, precision)"
    schemas = engine.rows(
        f"""SELECT nodes, list(file) FROM (
  SELECT encode(file_name) AS file, list({node} ORDER BY position ASC)[2:] AS nodes
  FROM (SELECT *, row_number() OVER () AS position FROM parquet_schema({paths_sql(dict.fromkeys(paths))}))
  GROUP BY file
) GROUP BY nodes"""
    )
    found: dict[Path, tuple[StoredColumn, ...]] = {}
    for nodes, names in schemas:
        files = [Path(name.decode()) for name in names]
        scan = f"read_parquet({paths_sql(files[:1])}, hive_partitioning = false)"
        described = zip(engine.describe(f"SELECT * FROM {scan}"), _subtrees(nodes), strict=True)
        columns, leaves = [], range(0)
        for position, (column, subtree) in enumerate(described):
            _, _, field_id, logical_type, *_ = subtree[0]
            kind = NULL_TYPE if logical_type == "NullType()" else column.type
            nanoseconds = any("NanoSeconds" in (logical or "") for _, _, _, logical, *_ in subtree)
            count = sum(not children and stored is not None for _, children, _, _, stored, *_ in subtree)
            leaves = range(leaves.stop, leaves.stop + count)
            columns.append(StoredColumn(position, column.name, kind, field_id, nanoseconds, leaves))
        found |= dict.fromkeys(files, tuple(columns))
    return found


def _fetch_footers(mirror: "Mirror", paths: Sequence[Path]) -> None:
    """Fetch each footer exactly, by the length at the file's end, since a guess would waste bytes."""
    sizes = {copy: copy.object.size for copy in (mirror.copies[path] for path in paths)}
    mirror.fetch({copy: [(size - _TRAILER_BYTES, size)] for copy, size in sizes.items()})
    footers = {}
    for copy, size in sizes.items():
        with copy.path.open("rb") as file:
            file.seek(max(0, size - _TRAILER_BYTES))
            length, signature = int.from_bytes(file.read(4), "little"), file.read()
        if signature == b"PAR1" and length < size:  # DuckDB reports what is wrong with any other
            footers[copy] = [(size - _TRAILER_BYTES - length, size)]
    mirror.fetch(footers)


def _subtrees(nodes: Sequence[Any]) -> Iterator[list[Any]]:
    """Split a schema's nodes, given depth first without the root, into those of each column."""
    subtree, awaited = [], 1
    for node in nodes:
        _, children, *_ = node
        subtree.append(node)
        awaited += (children or 0) - 1
        if not awaited:
            yield subtree
            subtree, awaited = [], 1
