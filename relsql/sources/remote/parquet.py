"""A remote Parquet table, of which only the needed columns of the needed files are fetched."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import cache, partial
from pathlib import Path

from relsql.engines.base import Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.engines.needs import Comparison, Constant, Need
from relsql.errors import DataError, QueryError
from relsql.names import literal
from relsql.sources.folders.footers import StoredColumn, paths_sql, values_sql
from relsql.sources.folders.layout import FileGroup, FileValues, Layout
from relsql.sources.formats.parquet import parquet_relation
from relsql.stores.mirror import Copy, Mirror
from relsql.stores.ranges import Range, bridged

# A file's pieces are its column chunks and its Bloom filters. A used one is fetched up to the next piece,
# since old writers understate lengths. So is whatever else follows the last chunk, such as the page indexes.
_WANTED_RANGES = """WITH chunks AS (
  SELECT encode(file_name) AS file, column_id IN ({leaves}) AS used, total_compressed_size AS size,
    least(nullif(dictionary_page_offset, 0), nullif(data_page_offset, 0)) AS start,
    bloom_filter_offset, bloom_filter_length
  FROM parquet_metadata({paths})
), pieces AS (
  SELECT file, used, start, size, start AS chunk_start FROM chunks WHERE start > 0
  UNION ALL
  SELECT file, used, bloom_filter_offset, coalesce(bloom_filter_length, 0), 0 FROM chunks
  WHERE bloom_filter_offset > 0
)
SELECT file, CASE WHEN used THEN start ELSE start + size END,
  greatest(start + size, lead(start, 1, {end}) OVER (PARTITION BY file ORDER BY start ASC, size ASC))
FROM pieces QUALIFY used OR start >= max(chunk_start) OVER (PARTITION BY file)"""
_END = 2**62  # beyond the end of any file
_CACHE_IS_UNCHECKED = """SELECT count(*) FROM duckdb_settings()
WHERE name = 'validate_external_file_cache' AND lower(value) <> 'validate_all'"""


class RemoteParquet:
    """A `StagedTable` whose footers are in a mirror. DuckDB scans the copies as it does any local file.

    A relation names only the columns and files that are fetched before its first row is read.
    """

    def __init__(self, name: str, layout: Layout, mirror: Mirror, engine: DuckDBEngine) -> None:
        self._name, self._layout, self._mirror, self._engine = name, layout, mirror, engine
        self._copies = {path: mirror.copies[path] for group in layout.groups for path in group.paths}
        self._met = Need(frozenset())
        self.header_width = len(layout.columns)

    def lacks(self, need: Need) -> bool:
        return not self._met.covers(self._narrowed(need))

    def relation(self, need: Need) -> Relation:
        need, groups = self._narrowed(need), self._layout.groups
        columns = [position for position, each in enumerate(self._layout.columns) if need.reads(each.name)]
        files = [self._files_meeting(group, need.comparisons) for group in groups]
        paths = [[group.paths[each] for each in kept] for group, kept in zip(groups, files, strict=True)]
        self._mirror.check_current(self._copies.values())
        # The relation reads links whose paths hold this name, which tells the engine when to fetch.
        name = self._engine.unique("objects")
        links = self._mirror.link(name, {path for each in paths for path in each})
        fetch = partial(self._fetch, paths, columns)
        if self._engine.borrowed and self._engine.rows(_CACHE_IS_UNCHECKED)[0][0]:
            fetch()  # or else DuckDB could keep the holes that it sees while it binds the query
        else:
            self._engine.fill_later(name, fetch)
        linked = [replace(group, paths=[links.get(path, path) for path in group.paths]) for group in groups]
        self._met = need
        relation = parquet_relation(self._name, replace(self._layout, groups=linked), columns, files)
        is_whole = all(len(kept) == len(group.paths) for group, kept in zip(groups, files, strict=True))
        return relation if is_whole else replace(relation, whole_rows=cache(self._whole_rows))

    def close(self) -> None:
        """Do nothing: the copies belong to the mirror."""

    def _whole_rows(self) -> int:
        """The number of rows in all the files, from their footers."""
        files = paths_sql(path for group in self._layout.groups for path in group.paths)
        return self._engine.rows(f"SELECT sum(num_rows) FROM parquet_file_metadata({files})")[0][0]

    def _narrowed(self, need: Need) -> Need:
        """Keep of a need only the table's own columns, and the comparisons that may rule a file out."""
        names = [column.name.lower() for column in self._layout.columns]
        constant = {
            name
            for group in self._layout.groups
            for name, origin in zip(names, group.origins, strict=True)
            if isinstance(origin, FileValues) and names.count(name) == 1
        }
        comparisons = frozenset(each for each in need.comparisons if each.column in constant)
        return Need(frozenset(filter(need.reads, names)), comparisons)

    def _files_meeting(self, group: FileGroup, comparisons: Collection[Comparison]) -> list[int]:
        """The positions of a group's files whose partition values meet the comparisons, as DuckDB judges."""
        kept = set(range(len(group.paths)))
        files = f"SELECT file FROM range({len(group.paths)}) AS files(file)"
        for column, origin in zip(self._layout.columns, group.origins, strict=True):
            for each in comparisons:
                if isinstance(origin, FileValues) and each.column == column.name.lower():
                    test = f"{values_sql(origin.texts, column.type)}[file + 1] {_test(each)}"
                    with suppress(QueryError, DataError):  # the query itself reports a clash of types
                        kept &= {file for (file,) in self._engine.rows(f"{files} WHERE {test}")}
        return sorted(kept)

    def _fetch(self, paths_by_group: Sequence[Sequence[Path]], columns: Sequence[int]) -> None:
        """Fetch the chunks of the columns at these positions, from each group's files."""
        self._mirror.check_current(self._copies.values())
        wanted: dict[Copy, list[Range]] = {}
        for group, paths in zip(self._layout.groups, paths_by_group, strict=True):
            origins = [group.origins[position] for position in columns]
            leaves = [str(leaf) for each in origins if isinstance(each, StoredColumn) for leaf in each.leaves]
            if paths and leaves:
                files = paths_sql(dict.fromkeys(paths))
                sql = _WANTED_RANGES.format(leaves=", ".join(leaves), paths=files, end=_END)
                for file, start, end in self._engine.rows(sql):
                    copy = self._copies[Path(file.decode())]
                    wanted.setdefault(copy, []).append((start, min(end, copy.object.size)))
        self._mirror.fetch({copy: bridged(parts) for copy, parts in wanted.items()})


def _test(comparison: Comparison) -> str:
    """The SQL that follows the column in a comparison."""
    values = ", ".join(map(_constant, comparison.values))
    return f"{comparison.operator} ({values})" if values else comparison.operator


def _constant(value: Constant) -> str:
    if isinstance(value, date):
        return f"DATE '{value}'"
    return literal(value) if isinstance(value, str) else str(value)
