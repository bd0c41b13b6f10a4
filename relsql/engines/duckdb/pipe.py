"""Pass a statement's rows through numpy, a batch at a time, and on to a second DuckDB connection.

A Python function inside the statement would need no second connection. But registering one ends the
transaction of a caller's connection, and leaves the function in the caller's database.
"""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import duckdb
import numpy as np

from relsql.engines.base import BatchFunction

_VALUES_PER_BATCH = 2**20  # large enough to hide Python's overhead, and about 10 MB
_FEWEST_ROWS = 2048  # DuckDB's own batch
_MOST_WORKERS = 4  # more would wait for the one thread that converts rows to Arrow
KEPT_BY_ARROW = re.compile(
    r"BOOLEAN|U?(TINYINT|SMALLINT|INTEGER|BIGINT)|FLOAT|DOUBLE|DECIMAL\(\d+,\d+\)|VARCHAR|BLOB"
    r"|DATE|TIME|TIMESTAMP( WITH TIME ZONE)?"
    r"|(BOOLEAN|FLOAT|DOUBLE|U?(TINYINT|SMALLINT|INTEGER|BIGINT))\[\d*\]"
)
"""The types that come back from Arrow as they were, with every value."""


class Pipe:
    """The rows of a relation, with the columns that `compute` makes from its columns `inputs`."""

    def __init__(
        self, rows: duckdb.DuckDBPyRelation, inputs: Sequence[str], compute: BatchFunction, threads: int
    ) -> None:
        self._rows, self._compute = rows, compute
        self._inputs = [[name.lower() for name in rows.columns].index(name) for name in inputs]
        self._workers = min(threads, _MOST_WORKERS)
        self._batches = self._extended_batches()
        self.failure: BaseException | None = None
        """What stopped the rows, if anything. The reading connection learns only its message."""

    def start(self) -> Any:
        """Start the statement, and return an Arrow stream of the extended rows, which can be read once."""
        import pyarrow as pa

        size = max(_FEWEST_ROWS, _VALUES_PER_BATCH // len(self._rows.columns))
        if any(str(kind).endswith("]") for kind in self._rows.types):
            size = _FEWEST_ROWS  # an array may hold thousands of values
        self._reader = self._rows.to_arrow_reader(size)
        no_rows = pa.RecordBatch.from_pylist([], self._reader.schema)
        return pa.RecordBatchReader.from_batches(self._extended(no_rows).schema, self._batches)

    def close(self) -> None:
        """Wait for the batches in progress, and drop the rows that were not read."""
        self._batches.close()
        self._reader.close()

    def _extended_batches(self) -> Any:
        """Yield the extended batches in order, computing only a few ahead so that memory stays bounded."""
        pending: deque[Future] = deque()
        try:
            with ThreadPoolExecutor(self._workers) as pool:
                for batch in self._read():
                    pending.append(pool.submit(self._extended, batch))
                    if len(pending) > self._workers:
                        yield pending.popleft().result()
                while pending:
                    yield pending.popleft().result()
        except Exception as error:
            self.failure = error
            raise

    def _read(self) -> Iterator[Any]:
        """Yield the statement's batches. Arrow reports a failure by its message, which names its class."""
        try:
            yield from self._reader
        except (OSError, ValueError) as error:
            wanted = str(error).partition(" Error: ")[0].replace(" ", "").lower() + "exception"
            kinds = [kind for name, kind in vars(duckdb).items() if name.lower() == wanted]
            raise (kinds[0] if kinds else duckdb.InvalidInputException)(str(error)) from None

    def _extended(self, batch: Any) -> Any:
        import pyarrow as pa

        columns = [batch.column(place).to_numpy(zero_copy_only=False) for place in self._inputs]
        for name, values in self._compute(columns).items():
            batch = batch.append_column(
                name, pa.array(np.ma.getdata(values), mask=np.ma.getmaskarray(values))
            )
        return batch
