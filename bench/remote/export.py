"""The peers that export a join from PostgreSQL. Each runs as one process, and imports only what it needs.

python -m bench.remote.export URI QUERY [K SEED]

With K, it clusters the rows with scikit-learn. Without, it only receives them and drops them.
"""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import adbc_driver_postgresql.dbapi as postgres
import numpy as np
import pyarrow as pa

from bench.peers import scikit_learn


def export(uri: str, query: str, keep: bool) -> tuple[int, list[np.ndarray]]:
    """Fetch the complete rows by binary COPY. Return their number and, if `keep`, their blocks of doubles."""
    with postgres.connect(uri) as connection, connection.cursor() as cursor, ThreadPoolExecutor(1) as pool:
        schema = cursor.adbc_execute_schema(query)
        # A NUMERIC travels fastest as text, since the server and the driver are both slow to convert it.
        items = [f'"{each.name}"' + "::text" * (not pa.types.is_primitive(each.type)) for each in schema]
        complete = " AND ".join(f'"{name}" IS NOT NULL' for name in schema.names)
        cursor.execute(f"SELECT {', '.join(items)} FROM (\n{query}\n) AS q WHERE {complete}")
        rows, blocks = 0, []
        for batch in cursor.fetch_record_batch():
            rows += len(batch)
            if keep:
                blocks.append(pool.submit(_as_matrix, batch))
        return rows, [block.result() for block in blocks]


def _as_matrix(batch: pa.RecordBatch) -> np.ndarray:
    return np.column_stack([np.from_dlpack(column.cast(pa.float64())) for column in batch.columns])


def main(uri: str, query: str, k: str = "", seed: str = "0") -> None:
    rows, blocks = export(uri, query, keep=bool(k))
    if k:
        points = np.concatenate(blocks)
        blocks.clear()
        points -= points.mean(axis=0)
        points /= points.std(axis=0)
        scikit_learn(points, int(k), int(seed))
    print(json.dumps({"join_rows": rows}))


if __name__ == "__main__":
    main(*sys.argv[1:])
