"""Copy the needed columns and rows of one PostgreSQL table into DuckDB, when a statement first reads them."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import Any

from relsql.engines.base import Column, Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.engines.needs import Need
from relsql.errors import Error
from relsql.names import literal, quoted
from relsql.sources.postgres import types
from relsql.sources.postgres.connection import Connection
from relsql.sources.postgres.filters import condition
from relsql.sources.postgres.schema import Field, Table
from relsql.sources.staging import hidden_prefix
from relsql.sources.stamps import SourceChanged

log = logging.getLogger("relsql")

# Up to this size, rows are numbered before they are filtered, so that a seed draws the rows that it would
# from a file of the whole table. That takes a full scan, so a larger table is filtered first.
_LARGEST_SCANNED_BYTES = 2**30
# With these settings a table's rows arrive in their stored order. A bitmap scan can still use an index.
_STORED_ORDER = {
    "synchronize_seqscans": "off",
    "enable_indexscan": "off",
    "enable_indexonlyscan": "off",
    "max_parallel_workers_per_gather": "0",
}


class TableCopy:
    """A `StagedTable` whose rows are those of a table on the server that meet `conditions`."""

    def __init__(
        self,
        engine: DuckDBEngine,
        connection: Connection,
        table: Table,
        name: str,
        conditions: Sequence[str] = (),
    ) -> None:
        self.header_width = len(table.fields)
        self._engine, self._connection, self._table, self._name = engine, connection, table, name
        self._conditions = list(conditions)
        self._snapshot = connection.snapshot()
        self._count: int | None = None
        self._copied: tuple[list[Field], list[str]] = [], []
        """The fields and the filters of the latest relation."""

    def lacks(self, need: Need) -> bool:
        fields, filters = self._copied
        return not (set(self._fields(need)) <= set(fields) and set(filters) <= set(self._filters(need)))

    def relation(self, need: Need) -> Relation:
        table, fields, filters = self._table, self._fields(need), self._filters(need)
        readable = [field for field in fields if not field.refusal]
        if not readable:  # the rows must still be counted
            readable = [next(field for field in table.fields if not field.refusal)]
            fields += readable
        self._warn_of_enum_order(fields, need)
        transfers = self._transfers(readable, filters)
        names = [field.name for field in table.fields]
        position = f"{hidden_prefix(names)}position"
        items = [f"NULL::{each.type} AS {quoted(field.name)}" for field, each in transfers.items()]
        items += [] if table.computed else [f"NULL::BIGINT AS {position}"]
        sql = copy = self._engine.keep(f"SELECT {', '.join(items)} LIMIT 0", self._name)
        self._engine.fill_later(copy, partial(self._fill, copy, transfers, filters))
        # A column's problem does not keep it from being a join key, so this one fails whenever it is read.
        if refused := [f"error({literal(f.refusal)})::TEXT AS {quoted(f.name)}" for f in fields if f.refusal]:
            sql = f"(SELECT *, {', '.join(refused)} FROM {copy})"
        self._copied = fields, filters
        return Relation(
            self._name,
            sql,
            tuple(self._column(field, transfers.get(field)) for field in fields),
            None if table.computed else position,
            possible_names=tuple(names),
            remote=True,
            seekable=not table.computed,
            whole_rows=self._whole_rows if self._is_numbered_first(filters) else None,
        )

    def close(self) -> None:
        """Nothing is staged."""

    def _whole_rows(self) -> int:
        if self._count is None:
            rows = f"{self._table.item}{_where(self._conditions)}"
            [(self._count,)] = self._connection.rows(f"SELECT count(*) FROM {rows}", self._table.origin)
        return self._count

    def _fields(self, need: Need) -> list[Field]:
        return [field for field in self._table.fields if need.reads(field.name)]

    def _filters(self, need: Need) -> list[str]:
        """The comparisons that the server can make, as conditions on the columns of `_rows`."""
        found = (
            condition(self._inner(field), field, comparison, in_utc=not self._engine.borrowed)
            for field in self._fields(need)
            for comparison in need.comparisons
            if comparison.column == field.name.lower()
        )
        return sorted(filter(None, found))

    def _warn_of_enum_order(self, fields: Sequence[Field], need: Need) -> None:
        """Warn of a comparison that a user of PostgreSQL would expect to follow an enum's own order."""
        ordered = {each.column for each in need.comparisons if each.operator in ("<", "<=", ">", ">=")}
        for field in fields:
            if field.name.lower() in ordered and list(field.labels) != sorted(field.labels):
                log.warning(
                    'The enum "%s" is compared with text alphabetically, not in its own order. '
                    "List the values with IN.",
                    field.name,
                )

    def _inner(self, field: Field) -> str:
        """The name of a field in `_rows`."""
        return f"c{self._table.fields.index(field)}"

    def _rows(self, fields: Sequence[Field], filters: Sequence[str], numbered: bool = False) -> str:
        """The FROM and WHERE clauses for the wanted rows. If `numbered`, they have a column `place`."""
        items = [f"{field.sql} AS {self._inner(field)}" for field in fields]
        items += ["row_number() OVER () - 1 AS place"] * numbered
        rows = f"SELECT {', '.join(items)} FROM {self._table.item}{_where(self._conditions)}"
        return f"FROM ({rows}) AS r{_where(filters)}"

    def _is_numbered_first(self, filters: Sequence[str]) -> bool:
        return bool(filters) and not self._table.computed and self._table.size <= _LARGEST_SCANNED_BYTES

    def _transfers(self, fields: Sequence[Field], filters: Sequence[str]) -> dict[Field, types.Transfer]:
        """Choose how each field travels. The server measures the numbers whose declaration does not say."""
        found = {}
        if measured := list(filter(types.is_measured, fields)):
            numbers = [f"nullif({self._inner(field)}::numeric, 'NaN')" for field in measured]
            items = ", ".join(f"max(abs({number}))::text, max(scale({number}))" for number in numbers)
            [row] = self._connection.rows(f"SELECT {items} {self._rows(fields, filters)}", self._table.origin)
            for field, largest, scale in zip(measured, row[::2], row[1::2], strict=True):
                found[field] = types.measured_transfer(Decimal(largest or 0), scale or 0)
                if found[field].type == "DOUBLE":
                    log.warning(
                        'No DECIMAL holds "%s" of %s, so it is rounded to DOUBLE.', field.name, self._name
                    )
        return {field: found.get(field) or types.transfer(field) or types.AS_TEXT for field in fields}

    def _column(self, field: Field, transfer: types.Transfer | None) -> Column:
        problem = field.refusal
        if transfer is types.AS_TEXT:
            problem = (
                f'The column "{field.name}" of {self._table.origin} has the type {field.declared}, which '
                "relsql cannot read. Leave it out, or convert it in a view."
            )
        return Column(field.name, transfer.type if transfer else "VARCHAR", problem=problem)

    def _fill(self, copy: str, transfers: dict[Field, types.Transfer], filters: Sequence[str]) -> None:
        """Stream the rows into the empty table `copy`, which is left empty if any fails to arrive."""
        connection, table = self._connection, self._table
        if connection.snapshot() != self._snapshot:
            raise SourceChanged(table.origin)
        numbered = self._is_numbered_first(filters)
        inner = {self._inner(field): each for field, each in transfers.items()}
        sent = [f"{each.send.format(name)} AS {name}" for name, each in inner.items()] + ["place"] * numbered
        select = f"SELECT {', '.join(sent)} {self._rows(list(transfers), filters, numbered)}"
        received = [each.receive.format(name) for name, each in inner.items()]
        stored = 0

        def store(batch: Any) -> None:
            nonlocal stored
            place = "place" if numbered else f"row_number() OVER () - 1 + {stored}"
            self._insert(copy, received if table.computed else [*received, place], batch)
            stored += len(batch)

        try:
            with connection.settings({} if table.computed else _STORED_ORDER):
                connection.stream(select, table.origin, store)
            if table.was_rewritten(connection):
                raise SourceChanged(table.origin)
        except BaseException:
            with suppress(Error):
                self._engine.execute(f"DELETE FROM {copy}")
            raise

    def _insert(self, copy: str, items: Sequence[str], batch: Any) -> None:
        # Given anything but a bare stream, DuckDB would import pyarrow's datasets, and with them pandas.
        view = self._engine.unique("batch")
        self._engine.connection.register(view, batch.__arrow_c_stream__())
        try:
            self._engine.execute(f"INSERT INTO {copy} SELECT {', '.join(items)} FROM {view}")
        finally:
            self._engine.connection.unregister(view)


def _where(conditions: Sequence[str]) -> str:
    return f" WHERE {' AND '.join(conditions)}" if conditions else ""
