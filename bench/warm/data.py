"""The warm suite's generated data. DuckDB writes each data set from SQL on first use, and it is then kept."""

import zlib
from pathlib import Path

import duckdb

from bench import datasets

FACT_ROWS = 6_000_000  # for each unit of scale, as in TPC-H's lineitem
CSV_ROWS = 1_580_000  # of lineitem, which make 200 MB
CATEGORIES = 900
PAIR_KEYS = 250
FAN_OUT = 100  # rows for each key, in every table of the chain

# Random numbers are hashes of the row's number `i`, so the data does not depend on the number of threads.
# Each column has a `stream` of its own, below 64.
_MACROS = """
CREATE MACRO uniform(i, stream) AS (hash(i * 64 + stream) >> 11) / 2 ** 53;
CREATE MACRO bell(i, stream) AS
    2 * (uniform(i, stream) + uniform(i, stream + 1) + uniform(i, stream + 2)) - 3;
CREATE MACRO pick(i, stream, n) AS floor(uniform(i, stream) * n)::INTEGER;
CREATE MACRO skewed(i, stream, n) AS floor(uniform(i, stream) ** 2 * n)::INTEGER;
CREATE MACRO sometimes_null(value, i, stream, share) AS CASE WHEN uniform(i, stream) >= share THEN value END;
"""


def shop(scale: float) -> Path:
    """Build a star of seven tables around `sales`, with NULLs in keys and features, and text columns.

    `visits` is a second fact table, as large as `sales`. Joined by customer, they give 1e8 rows for each unit
    of scale.
    """
    facts, customers, products = (round(rows * scale) for rows in (FACT_ROWS, 350_000, 50_000))
    sales = f"""
        sometimes_null(pick(i, 0, {customers}), i, 1, 0.03) AS customer_id,
        skewed(i, 2, {products}) AS product_id,
        sometimes_null(skewed(i, 3, 500), i, 4, 0.01) AS store_id,
        (i * 1096 // {facts})::INTEGER AS day_id,
        sometimes_null(pick(i, 5, 200), i, 6, 0.6) AS promotion_id,
        1 + skewed(i, 7, 12) AS quantity,
        sometimes_null(round(exp(3 + 0.7 * bell(i, 8)), 2), i, 11, 0.02) AS amount,
        sometimes_null(skewed(i, 12, 30) / 100, i, 13, 0.05) AS discount,
        ['store', 'web', 'app', 'phone'][1 + skewed(i, 14, 4)] AS channel"""
    customer = """
        i::INTEGER AS customer_id,
        sometimes_null(18 + skewed(i, 15, 70), i, 16, 0.04) AS age,
        sometimes_null(round(exp(10.5 + 0.5 * bell(i, 17))), i, 20, 0.06) AS income,
        sometimes_null('segment ' || skewed(i, 21, 5), i, 22, 0.02) AS segment"""
    product = """
        i::INTEGER AS product_id,
        round(exp(2 + 0.8 * bell(i, 23)), 2) AS price,
        sometimes_null(round(exp(0.6 * bell(i, 26)), 3), i, 29, 0.03) AS kilograms,
        'department ' || skewed(i, 30, 12) AS department"""
    store = "i::INTEGER AS store_id, pick(i, 31, 20) AS region_id, 200 + skewed(i, 32, 5000) AS floor_area"
    day = "i::INTEGER AS day_id, round(12 - 10 * cos(i / 58.1) + 3 * bell(i, 34), 1) AS temperature"
    visits = f"""
        pick(i, 38, {customers}) AS customer_id,
        round(exp(1.5 + 0.8 * bell(i, 39)), 1) AS minutes,
        1 + skewed(i, 42, 40) AS pages"""
    return _parquet(
        f"shop-{scale:g}",
        sales=(sales, facts),
        customers=(customer, customers),
        products=(product, products),
        stores=(store, 500),
        regions=("i::INTEGER AS region_id, 20 + skewed(i, 33, 4000) AS density", 20),
        days=(day, 1096),
        promotions=("i::INTEGER AS promotion_id, 'offer ' || pick(i, 37, 4) AS offer", 200),
        visits=(visits, facts),
    )


def many_categories(rows: int) -> Path:
    """Build the table `items`, with three numbers and a text column of `CATEGORIES` values."""
    columns = f"""
        bell(i, 0) + 3 * (i % 4) AS x, bell(i, 3) + 3 * (i % 3) AS y, exp(bell(i, 6) / 2) AS z,
        'kind ' || skewed(i, 9, {CATEGORIES}) AS kind"""
    return _parquet("categories", items=(columns, rows))


def pairs(rows_per_key: int) -> Path:
    """Build the tables `a` and `b`, which have `rows_per_key` rows for each of `PAIR_KEYS` keys.

    Within a key, `a.x` and `b.y` both count up from 0, so `ordered_pairs` gives the rows with a.x < b.y.
    """
    key, position, rows = f"i % {PAIR_KEYS} AS key", f"i // {PAIR_KEYS}", PAIR_KEYS * rows_per_key
    return _parquet(
        "pairs",
        a=(f"{key}, {position} AS x, bell(i, 0) + 4 * (key % 3) AS u", rows),
        b=(f"{key}, {position} AS y, bell(i, 3) + 4 * (key % 4) AS v", rows),
    )


def ordered_pairs(rows_per_key: int) -> int:
    """Count the rows of the join of `pairs` that have a.x < b.y, in closed form."""
    return PAIR_KEYS * rows_per_key * (rows_per_key - 1) // 2


def chain(keys: int) -> Path:
    """Build the tables `a`, `b` and `c`, whose join on `ab` and `bc` has keys × `FAN_OUT`³ rows."""
    rows = keys * FAN_OUT
    return _parquet(
        "chain",
        a=(f"i AS id, i % {keys} AS ab", rows),
        b=(f"i % {keys} AS ab, {keys - 1} - i % {keys} AS bc", rows),
        c=(f"i % {keys} AS bc, i AS z", rows),
    )


def long_csv(scale: float) -> Path:
    """Build a CSV file of TPC-H's line items, with 16 columns and 200 MB for each unit of scale."""
    lineitem = datasets.tpch(scale) / "lineitem.parquet"
    rows = round(CSV_ROWS * scale)

    def write(folder: Path) -> None:
        with duckdb.connect() as connection:
            connection.read_parquet(str(lineitem)).limit(rows).write_csv(str(folder / "items.csv"))

    return datasets.built(f"csv-{rows}", write) / "items.csv"


def wide_csv(columns: int) -> Path:
    """Build a CSV file of five rows of numbers."""

    def write(folder: Path) -> None:
        header = [f"c{column}" for column in range(columns)]
        rows = [[f"{(row + 1) * column % 97}.5" for column in range(columns)] for row in range(5)]
        (folder / "items.csv").write_text("".join(",".join(line) + "\n" for line in [header, *rows]))

    return datasets.built(f"csv-{columns}-columns", write) / "items.csv"


def checksum(*definition: object) -> str:
    """Hash the definition of stored data for its folder's name, so that a changed one gets new files."""
    return f"{zlib.crc32(repr(definition).encode()):08x}"


def _parquet(name: str, **tables: tuple[str, int]) -> Path:
    """Build a folder of Parquet files. Each table is a select list over the row number `i`, and a size."""

    def write(folder: Path) -> None:
        with duckdb.connect() as connection:
            connection.execute(_MACROS)
            for table, (columns, rows) in tables.items():
                relation = connection.sql(f"SELECT {columns} FROM range({rows}) t(i)")
                relation.write_parquet(str(folder / f"{table}.parquet"))

    return datasets.built(f"{name}-{checksum(_MACROS, tables)}", write)
