"""With an entity, the query has one row for each row of that table, and its aggregates are right."""

import math
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import date

import duckdb
import numpy as np
import pytest

import relsql
from relsql.errors import DataError, ParameterError, QueryError
from tests.support import connect

SHOP = {
    "regions": {"id": [7, 8], "name": ["north", "south"], "tax": [0.1, 0.3]},
    "customers": {
        "id": [1, 2, 3, 4, 5, 6],
        "name": ["a", "b", "c", "d", "e", "f"],
        "age": [20, 30, None, 40, 50, 90],
        "joined": [date(2020, 1, day) for day in (1, 3, 5, 7, 9)] + [None],
        "region_id": [7, 7, 8, 8, 7, None],
    },
    "orders": {
        "id": [11, 12, 13, 14, 15],
        "user_id": [1, 1, 2, 5, None],
        "day": [date(2024, 1, day) for day in (1, 9, 4, 11, 2)],
        "total": [10.0, 30.0, 5.0, math.nan, 99.0],
    },
    "items": {
        "order_id": [11, 11, 12, 13, 15],
        "quantity": [2, 3, 4, 1, 7],
        "price": [2.0, 2.0, 7.5, 5.0, 1.0],
    },
    "memos": {"text": ["x", "y"], "size": [3, 8]},
}
SHOP_ROWS = {
    "id": [1, 2, 3, 4, 5, 6],
    "age": [20, 30, 40, 40, 50, 90],
    "joined": [date(2020, 1, day) for day in (1, 3, 5, 7, 9, 5)],
    "regions_name": ["north", "north", "south", "south", "north", None],
    "regions_tax": [0.1, 0.1, 0.3, 0.3, 0.1, 0.2],
    "orders_count": [2, 1, 0, 0, 1, 0],
    "orders_total": [40, 5, 0, 0, 0, 0],
    "orders_days_since_last": [2, 7, 11, 11, 0, 11],
    "items_count": [3, 1, 0, 0, 0, 0],
    "items_quantity": [9, 1, 0, 0, 0, 0],
}
PEOPLE = "CREATE TABLE people AS FROM (VALUES (1, 30), (2, 50), (3, 35)) v(person_id, age);"

# Each case has a schema, the entity, and the columns that DuckDB must give for the printed query.
CASES = {
    "a repeated key and a NULL key": (
        """CREATE TABLE users AS FROM (VALUES (1, 5), (1, 6), (2, 8), (3, 9), (NULL, 20)) v(user_id, age);
        CREATE TABLE calls AS FROM (VALUES (1, 10), (1, 20), (2, 5), (NULL, 7)) v(user_id, minutes)""",
        "users",
        {
            "user_id": [1, 1, 2, 3, None],
            "age": [5, 6, 8, 9, 20],
            "calls_count": [2, 2, 1, 0, 0],
            "calls_minutes": [30, 30, 5, 0, 0],
        },
    ),
    "a lookup with a repeated key": (
        """CREATE TABLE shops AS FROM (VALUES (1, 4), (2, 4), (3, 6)) v(id, town_id);
        CREATE TABLE towns AS FROM (VALUES (4, 100), (4, 120), (6, 900)) v(id, area)""",
        "shops",
        {"id": [1, 2, 3], "towns_area": [100, 100, 900]},
    ),
    "a composite key": (
        """CREATE TABLE teams AS FROM (VALUES (2001, 'A', 3), (2002, 'A', 8), (2001, 'B', 4))
          v(yearID, teamID, w);
        CREATE TABLE pay AS FROM (VALUES (2001, 'A', 5), (2001, 'A', 7), (2001, 'B', 9))
          v(yearID, teamID, salary)""",
        "teams",
        {
            "yearID": [2001, 2001, 2002],
            "teamID": ["A", "B", "A"],
            "w": [3, 4, 8],
            "pay_count": [2, 1, 0],
            "pay_salary": [12, 9, 0],
        },
    ),
    "no key": ("CREATE TABLE t AS FROM (VALUES (2.5), (2.5), (4)) v(x)", "T", {"x": [2.5, 2.5, 4]}),
    "a self-reference": (
        "CREATE TABLE staff AS FROM (VALUES (1, NULL, 9), (2, 1, 5), (3, 1, 2)) v(id, manager_id, pay)",
        "staff",
        {"id": [1, 2, 3], "pay": [9, 5, 2], "staff_by_manager_count": [2, 0, 0]},
    ),
    "two links from one table": (
        """CREATE TABLE ports AS FROM (VALUES ('AAA'), ('BBB'), ('CCC')) v(faa);
        CREATE TABLE trips AS FROM (VALUES ('AAA', 'BBB'), ('AAA', 'CCC'), ('BBB', 'CCC')) v(origin, dest)""",
        "ports",
        {"faa": ["AAA", "BBB", "CCC"], "trips_by_origin_count": [2, 1, 0], "trips_by_dest_count": [0, 1, 2]},
    ),
    "two links to one table": (
        """CREATE TABLE ports (faa TEXT PRIMARY KEY, lat INT); INSERT INTO ports VALUES ('A', 10), ('B', 50);
        CREATE TABLE trips (id INT, origin TEXT REFERENCES ports, dest TEXT REFERENCES ports);
        INSERT INTO trips VALUES (1, 'A', 'B'), (2, 'B', 'B')""",
        "trips",
        {"id": [1, 2], "origin_lat": [10, 50], "dest_lat": [50, 50]},
    ),
    "a diamond counts each payment once": (
        PEOPLE
        + """CREATE TABLE rental AS FROM (VALUES (7, 1), (8, 1), (9, 2)) v(rental_id, person_id);
        CREATE TABLE payment AS FROM (VALUES (1, 7, 1, 2), (2, 8, 1, 3), (3, NULL, 3, 4))
          v(payment_id, rental_id, person_id, amount)""",
        "people",
        {
            "person_id": [1, 2, 3],
            "age": [30, 50, 35],
            "payment_count": [2, 0, 1],
            "payment_amount": [5, 0, 4],
            "rental_count": [2, 1, 0],
        },
    ),
    "a price is multiplied, and a rating is averaged": (
        PEOPLE
        + """CREATE TABLE buys AS FROM (VALUES (1, 2, 2000000000), (1, 3, 1)) v(person_id, qty, unit_price);
        CREATE TABLE reviews AS FROM (VALUES (2, 1), (2, 2), (3, 5)) v(person_id, rating)""",
        "people",
        {
            "person_id": [1, 2, 3],
            "age": [30, 50, 35],
            "buys_count": [2, 0, 0],
            "buys_amount": [4000000003, 0, 0],
            "reviews_count": [0, 2, 1],
            "reviews_mean_rating": [2, 1.5, 5],
        },
    ),
    "a one-to-one table adds its columns": (
        PEOPLE + "CREATE TABLE extra AS FROM (VALUES (1, 10), (2, 30)) v(person_id, income)",
        "people",
        {"person_id": [1, 2, 3], "age": [30, 50, 35], "extra_income": [10, 30, 20]},
    ),
    "keys that a collation makes equal": (
        """CREATE TABLE tags (tag_id TEXT COLLATE nocase); INSERT INTO tags VALUES ('a'), ('b');
        CREATE TABLE uses AS FROM (VALUES ('a'), ('A'), ('a')) v(tag_id)""",
        "tags",
        {"tag_id": ["a", "b"], "uses_count": [3, 0]},
    ),
    "a reference that pandas made a float, and times in nanoseconds": (
        PEOPLE
        + """CREATE TABLE logins AS SELECT user_id::DOUBLE AS user_id, "at"::TIMESTAMP_NS AS "at" FROM (VALUES
          (1, '2024-01-01'), (1, '2024-01-03'), (3, '2024-01-06'), (NULL, '2024-01-02')) v(user_id, "at")""",
        "people",
        {
            "person_id": [1, 2, 3],
            "age": [30, 50, 35],
            "logins_count": [2, 0, 1],
            "logins_days_since_last": [3, 6, 0],
        },
    ),
    "columns that describe nothing": (
        """CREATE TABLE "my table" AS SELECT range AS id, range % 2 = 0 AS "order", 5 AS fixed,
          range + 7 AS zip, if(range = 0, 1.5, if(range = 1, 2, NULL)) AS rare, 'n' || range AS name,
          [range] AS list, 1 + 3 * range AS birth_month, if(range = 3, 'inf'::DOUBLE, range * 2) AS x
          FROM range(5)""",
        "my table",
        {"id": [0, 1, 2, 3, 4], "order": [True, False, True, False, True], "x": [0, 2, 4, 3, 8]},
    ),
}


def columns_of(connection, query):
    cursor = connection.execute(f"FROM ({query}) ORDER BY ALL")
    names = [each[0] for each in cursor.description]
    return dict(zip(names, map(list, zip(*cursor.fetchall(), strict=True)), strict=True))


def drawn_rows(join):
    """The join's distinct rows in the order of their ids, from so many draws that none is missed."""
    drawn = join.sample(500)
    _, first = np.unique(drawn["id"], return_index=True)
    columns = {name: values[first] for name, values in drawn.items()}
    columns["joined"] = columns["joined"].astype("datetime64[D]")
    return {name: values.tolist() for name, values in columns.items()}


@pytest.mark.parametrize(("schema", "entity", "expected"), CASES.values(), ids=CASES)
def test_the_rows(schema, entity, expected):
    connection = duckdb.connect().execute(schema)
    with relsql.Join(connection, entity=entity) as join:
        assert columns_of(connection, join.query) == expected
        model = relsql.KMeans(2).fit(join)
    assert (model.join_rows_, model.dropped_rows_) == (len(next(iter(expected.values()))), 0)


def test_a_shop(database, caplog):
    with relsql.Join(database(SHOP), entity="customers") as join:
        model = relsql.KMeans(2).fit(join)
        assert columns_of(connect(SHOP), join.query) == SHOP_ROWS
    assert (model.join_rows_, model.dropped_rows_) == (6, 0)
    centres = dict(zip(model.feature_names_in_, model.cluster_centers_.T, strict=True))
    assert "id" not in centres
    assert centres["orders_days_since_last"] @ model.cluster_sizes_ == pytest.approx(42)
    logged = "\n".join(caplog.messages)  # Spark changes how `caplog.text` is formatted
    assert join.query in logged
    assert "describe customers: memos" in logged
    assert "orders.user_id = customers.id" in logged


@pytest.mark.parametrize("kind", ["csv", "parquet", "sqlite"])
def test_files_give_the_same_rows(kind, tmp_path):
    connection, source = connect(SHOP), tmp_path
    for table in SHOP:
        if kind != "sqlite":
            connection.execute(f"COPY {table} TO '{tmp_path / table}.{kind}'")
            continue
        source = tmp_path / "shop.db"
        rows = [
            [str(v) if isinstance(v, date) else v for v in row]
            for row in zip(*SHOP[table].values(), strict=True)
        ]
        with closing(sqlite3.connect(source)) as database, database:
            database.execute(f"CREATE TABLE {table} ({', '.join(SHOP[table])})")
            database.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(rows[0]))})", rows)
    with relsql.Join(source, entity="customers") as join:
        assert (join.count(), drawn_rows(join)) == (6, SHOP_ROWS)


def test_of_dozens_of_referring_tables_a_few_unlike_ones_are_used(caplog):
    connection = duckdb.connect().execute("CREATE TABLE players AS SELECT range AS player_id FROM range(100)")
    tables = {f"copy{n}": "a.range % 4 >= b.range" for n in range(12)}
    tables |= {f"rare{n}": f"a.range = {n}" for n in range(12)} | {"other": "a.range % 7 > b.range"}
    for name, condition in tables.items():
        rows = f"SELECT a.range AS player_id FROM range(100) a, range(7) b WHERE {condition}"
        connection.execute(f"CREATE TABLE {name} AS {rows}")
    assert relsql.Join(connection, entity="players").columns == ["player_id", "copy0_count", "other_count"]
    assert "to keep the features few" in caplog.text
    assert relsql.Join(connection, entity="players", only=["rare3"]).columns == ["player_id", "rare3_count"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"entity": "peeple"}, QueryError, 'Did you mean "people"'),
        ({"entity": ["people"]}, ParameterError, "a table's name"),
        ({"entity": "people", "query": "FROM people"}, ParameterError, "Leave it out"),
        ({"entity": "void"}, DataError, "void has no rows"),
        ({"entity": "bare"}, QueryError, "Nothing describes the rows of bare"),
    ],
)
def test_bad_input(options, error, message):
    connection = duckdb.connect().execute(
        PEOPLE + "CREATE TABLE void (x INT); CREATE TABLE bare AS SELECT 9 id"
    )
    with pytest.raises(error, match=message):
        relsql.Join(connection, **options)


def test_the_printed_query_gives_the_same_model_and_predict_writes_the_key(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "shop").mkdir()
    for table in SHOP:
        connect(SHOP).execute(f"COPY {table} TO 'shop/{table}.parquet'")

    def run(*arguments):
        done = subprocess.run([sys.executable, "-m", "relsql", *arguments], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stderr

    printed = run("cluster", "shop", "--entity", "customers", "-k", "2", "--output", "model.json")
    model = relsql.KMeans.load("model.json")
    assert f"--id id:\n{model.query_}" in printed
    with relsql.Join("shop", model.query_) as join:
        pasted = relsql.KMeans(2, ids=["id"]).fit(join)
    assert pasted.cluster_centers_ == pytest.approx(model.cluster_centers_)
    run("predict", "model.json", "shop", "--output", "labels.csv")
    assert sorted(duckdb.connect().execute("SELECT id FROM 'labels.csv'").fetchall()) == [
        (n,) for n in range(1, 7)
    ]
