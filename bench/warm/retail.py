"""Generated shop data with the faults of real data: NULL keys, NULL features and text."""

from pathlib import Path

import duckdb

from bench import datasets

STAR = """\
SELECT s.quantity, s.amount, s.minutes, c.age, c.income, p.price, t.area, d.holiday, r.people, o.discount,
       s.channel, c.segment, p.department, t.format
FROM sales s
JOIN customers c ON c.customer = s.customer
JOIN products p ON p.product = s.product
JOIN stores t ON t.store = s.store
JOIN regions r ON r.region = t.region
JOIN days d ON d.day = s.day
JOIN offers o ON o.offer = s.offer"""

TWO_FACTS = """\
SELECT s.quantity, s.amount, c.age, v.pages, v.seconds
FROM sales s
JOIN customers c ON c.customer = s.customer
JOIN visits v ON v.customer = c.customer"""

# `u(i, n)` is the n-th uniform number of row i.
_MACROS = """
CREATE MACRO u(i, n) AS (hash(hash(i, n)) % 1000000007 + 0.5) / 1000000007;
CREATE MACRO normal(i, n) AS sqrt(-2 * ln(u(i, n))) * cos(2 * pi() * u(i, n + 100));
CREATE MACRO below(size, i, n) AS floor(size * u(i, n))::INTEGER;
CREATE MACRO mostly(x, i, n) AS CASE WHEN u(i, n + 200) > 0.02 THEN x END;
"""


def folder(scale: float) -> Path:
    """Six million sales and visits for each unit of scale, and about 17 of each for a customer."""
    return datasets.built(f"retail-{scale:g}", lambda path: _write(path, int(6e6 * scale)))


def _write(path: Path, sales: int) -> None:
    customers, products = sales // 17, sales // 100
    tables = {
        "sales": (
            sales,
            f"""mostly(below({customers}, i, 1), i, 1) AS customer, below({products}, i, 2) AS product,
            below(500, i, 3) AS store, below(1000, i, 4) AS day, mostly(below(200, i, 5), i, 5) AS offer,
            1 + below(8, i, 6) AS quantity, round(exp(3 + 0.7 * normal(i, 7)), 2) AS amount,
            mostly(below(90, i, 8), i, 8) AS minutes,
            mostly(['till', 'web', 'app', 'phone'][1 + below(4, i, 9)], i, 9) AS channel""",
        ),
        "visits": (
            sales,
            f"""below({customers}, i, 11) AS customer, 1 + below(20, i, 12) AS pages,
            round(exp(4 + 0.5 * normal(i, 13))) AS seconds""",
        ),
        "customers": (
            customers,
            """i::INTEGER AS customer, 18 + below(60, i, 21) AS age,
            mostly(round(exp(10 + 0.5 * normal(i, 22))), i, 22) AS income,
            'segment ' || below(5, i, 23) AS segment""",
        ),
        "products": (
            products,
            """i::INTEGER AS product, round(exp(2 + 0.6 * normal(i, 31)), 2) AS price,
            mostly('department ' || below(12, i, 32), i, 32) AS department""",
        ),
        "stores": (
            500,
            """i::INTEGER AS store, below(30, i, 41) AS region, 200 + below(3000, i, 42) AS area,
            'format ' || below(3, i, 43) AS format""",
        ),
        "regions": (30, "i::INTEGER AS region, round(exp(13 + 0.5 * normal(i, 51))) AS people"),
        "days": (1000, "i::INTEGER AS day, (i % 7 > 4)::INTEGER AS holiday"),
        "offers": (200, "i::INTEGER AS offer, round(0.4 * u(i, 61), 2) AS discount"),
    }
    with duckdb.connect() as connection:
        connection.execute(_MACROS)
        for name, (rows, columns) in tables.items():
            table = connection.sql(f"SELECT {columns} FROM range({rows}) AS t(i)")
            table.write_parquet(str(path / f"{name}.parquet"))
