"""With no query, the join and the features are the ones that a person would have written."""

import sqlite3
from contextlib import closing

import duckdb
import pytest

import relsql
from relsql.errors import QueryError

SHOP = """
CREATE TABLE customers AS SELECT range + 10 AS id, 'c' || range AS name, 30 + range % 3 AS age FROM range(4);
CREATE TABLE orders AS SELECT range AS id, 10 + range % 4 AS customer_id, range * 2.5 AS total FROM range(8);
"""

INFERRED = {
    "id of the table named": (
        SHOP + "CREATE VIEW big AS FROM orders WHERE total > 5",
        "SELECT orders.total, customers.age FROM orders JOIN customers ON orders.customer_id = customers.id",
    ),
    "declared, composite": (
        """CREATE TABLE p (a INT, b INT, v DOUBLE, PRIMARY KEY (a, b));
        CREATE TABLE c (serial INT PRIMARY KEY, x INT, y INT, w DOUBLE, boss INT REFERENCES c (serial),
          FOREIGN KEY (x, y) REFERENCES p (a, b));
        INSERT INTO p VALUES (1, 5, 3); INSERT INTO c VALUES (70, 1, 5, 2, NULL), (90, 1, 5, 4, NULL)""",
        "SELECT c.w, p.v FROM c JOIN p ON c.x = p.a AND c.y = p.b",
    ),
    "shared key, not year or name": (
        """CREATE TABLE planes AS FROM (VALUES ('N1', 1999, 'a'), ('N2', 2013, 'b')) v(tailnum, year, name);
        CREATE TABLE trips AS FROM (VALUES ('N1', 2013, 'a'), ('N1', 2013, 'b')) v(tailnum, year, name)""",
        "SELECT trips.year AS trips_year, planes.year AS planes_year FROM trips JOIN planes USING (tailnum)",
    ),
    "prefixes": (
        """CREATE TABLE orders AS FROM (VALUES (7, 5, 2.5), (9, 5, 3.5)) v(o_orderkey, o_custkey, o_total);
        CREATE TABLE item AS FROM (VALUES (7, 1, 3), (7, 2, 8)) v(l_orderkey, l_linenumber, l_paid)""",
        "SELECT item.l_paid, orders.o_total FROM item JOIN orders ON item.l_orderkey = orders.o_orderkey",
    ),
    "a code that leads its table": (
        """CREATE TABLE airlines AS FROM (VALUES ('AA', 5), ('UA', 9)) v(carrier, fleet);
        CREATE TABLE flights AS FROM (VALUES (3, 'AA'), (8, 'AA')) v(delay, carrier)""",
        "SELECT flights.delay, airlines.fleet FROM flights JOIN airlines USING (carrier)",
    ),
    "many to many": (
        """CREATE TABLE a AS FROM (VALUES (1, 3), (1, 8)) v(userID, x);
        CREATE TABLE b AS FROM (VALUES (1, 3), (1, 8)) v("User Id", y)""",
        'SELECT a.x, b.y FROM a JOIN b ON a.userID = b."User Id"',
    ),
    "one table": (
        """CREATE TABLE t AS SELECT range + 1 AS n, range * 7 AS "Unnamed: 0", range % 5 AS storeID,
          range % 9 AS zip, range % 4 AS "order", range % 3 AS "a b", NULL::INT AS void, range % 2 AS 年龄,
          range % 6 AS year, 'x' AS word, if(range < 3, 2.5, NULL) AS rare FROM range(30)""",
        'SELECT "order", "a b", "年龄", year FROM t',
    ),
}

AMBIGUOUS = {
    "two foreign keys": (
        """CREATE TABLE port (code TEXT PRIMARY KEY, lat DOUBLE);
        CREATE TABLE trip (src TEXT REFERENCES port (code), dst TEXT REFERENCES port (code), km DOUBLE)""",
        "more than one way: also on trip.dst = port.code",
    ),
    "two roles": (
        SHOP + "ALTER TABLE orders ADD payer_customer_id INT",
        "also on orders.payer_customer_id = customers.id",
    ),
    "two paths": (
        SHOP
        + """CREATE TABLE stores AS SELECT 1 AS store_id;
        ALTER TABLE orders ADD store_id INT DEFAULT 1; ALTER TABLE customers ADD store_id INT DEFAULT 1""",
        "more than one way",
    ),
    "only id, name and year shared": (
        """CREATE TABLE a AS SELECT 'x' AS name, 1 AS id, 2020 AS year, 2.5 AS v;
        CREATE TABLE b AS SELECT 'x' AS name, 1 AS id, 2020 AS year, 3.5 AS w""",
        "No key links b to a",
    ),
    "no numbers": ("CREATE TABLE a AS SELECT 1 AS id, 'x' AS colour", "no column is numeric"),
}


def inferred(source, **options):
    with relsql.Join(source, **options) as join:
        return " ".join(join.query.split()), join.count()


@pytest.mark.parametrize(("schema", "query"), INFERRED.values(), ids=INFERRED)
def test_the_query(schema, query):
    connection = duckdb.connect().execute(schema)
    assert inferred(connection) == (query, len(connection.execute(query).fetchall()))


@pytest.mark.parametrize(("schema", "reason"), AMBIGUOUS.values(), ids=AMBIGUOUS)
def test_a_doubt_comes_with_a_query_that_runs(schema, reason):
    connection = duckdb.connect().execute(schema)
    with pytest.raises(QueryError, match=reason) as caught:
        relsql.Join(connection)
    suggested = str(caught.value).partition("\n\n")[2]
    assert relsql.Join(connection, suggested).count() == len(connection.execute(suggested).fetchall())


def test_chosen_tables():
    connection = duckdb.connect().execute(SHOP + "ALTER TABLE orders RENAME customer_id TO customer")
    assert inferred(connection, only=["ORDERS"]) == ("SELECT total FROM orders", 8)
    with pytest.raises(QueryError, match='Did you mean "orders"'):
        relsql.Join(connection, only=["order"])


def test_sqlite_declares_keys_too(tmp_path):
    with closing(sqlite3.connect(tmp_path / "shop.db")) as database:
        database.executescript(
            """CREATE TABLE people (badge INTEGER PRIMARY KEY, age INT);
            CREATE TABLE sales (ticket INTEGER PRIMARY KEY, seller INT REFERENCES people, total REAL);
            INSERT INTO people VALUES (40, 31); INSERT INTO sales VALUES (17, 40, 2.5), (29, 40, 4)"""
        )
    assert inferred(tmp_path / "shop.db", only=["sales"]) == ("SELECT total FROM sales", 2)
    assert inferred(tmp_path / "shop.db")[0].endswith("JOIN people ON sales.seller = people.badge")


def test_csv_keys_of_unlike_types_are_joined_and_a_typo_is_reported(tmp_path, caplog):
    (tmp_path / "items.csv").write_text("sku,price\n007,1.5\n7,2.5\n")
    (tmp_path / "sales.csv").write_text("sku,qty,tip\n" + "7,3,1\n" * 40 + "7,5,2o\n")
    assert inferred(tmp_path) == ("SELECT sales.qty, items.price FROM sales JOIN items USING (sku)", 41)
    assert "'2o' is not a number" in caplog.text


JAFFLE = """
CREATE TABLE raw_customers AS SELECT range + 1 AS id, 20 + range % 7 AS age FROM range(40);
CREATE TABLE raw_orders AS SELECT range + 1 AS id, 1 + range * 7 % 39 AS user_id FROM range(39);
CREATE TABLE raw_payments AS SELECT range + 1 AS id, 1 + range % 39 AS order_id, range % 9 AS amount
  FROM range(39);
"""
DIAMOND = """
CREATE TABLE customer AS SELECT range AS customer_id, 30 + range % 3 AS age FROM range(5);
CREATE TABLE rental AS SELECT range AS rental_id, range % 5 AS customer_id, range % 4 AS days FROM range(20);
CREATE TABLE payment AS SELECT range % 20 AS rental_id, range % 5 AS customer_id, range % 7 AS amount
  FROM range(30);
"""


def test_values_link_a_key_of_another_name(caplog):
    query, rows = inferred(duckdb.connect().execute(JAFFLE))
    assert query.endswith("JOIN raw_customers ON raw_orders.user_id = raw_customers.id")
    assert rows == 39
    assert "Linked by their values" in caplog.text


@pytest.mark.parametrize(
    "change",
    [
        "ALTER TABLE raw_orders RENAME user_id TO quantity",
        "ALTER TABLE raw_orders RENAME user_id TO line_no",
        "UPDATE raw_orders SET user_id = 1 + user_id % 3",
        "UPDATE raw_orders SET user_id = user_id + 20",
        "CREATE TABLE raw_shops AS FROM raw_customers",
    ],
)
def test_values_that_may_meet_by_chance_are_no_link(change):
    with pytest.raises(QueryError, match="No key links raw_customers"):
        relsql.Join(duckdb.connect().execute(JAFFLE + change))


def test_a_diamond_is_joined_along_its_longer_side():
    connection = duckdb.connect().execute(DIAMOND)
    query, rows = inferred(connection)
    assert query.endswith(
        "JOIN rental USING (rental_id) JOIN customer ON rental.customer_id = customer.customer_id"
    )
    assert rows == 30
    connection.execute("UPDATE payment SET customer_id = amount % 5")
    with pytest.raises(QueryError, match=r"also on payment\.customer_id = customer\.customer_id"):
        relsql.Join(connection)


EMPTY = {
    "keys that never meet": (SHOP + "UPDATE orders SET customer_id = customer_id + 50", "No rows match on"),
    "an empty link is not replaced in silence": (
        SHOP
        + """UPDATE orders SET customer_id = customer_id + 50;
        ALTER TABLE orders ADD batch_id INT DEFAULT 1; ALTER TABLE customers ADD batch_id INT DEFAULT 1""",
        "No rows match on orders.customer_id = customers.id",
    ),
    "a table with no rows": (SHOP + "DELETE FROM customers", "No key links customers"),
    "links that are empty only together": (
        SHOP
        + """DELETE FROM orders WHERE customer_id = 10;
        CREATE TABLE visits AS SELECT 10 AS customer_id, range * 3 AS minutes FROM range(3)""",
        "Joining orders leaves no rows",
    ),
}


@pytest.mark.parametrize(("schema", "reason"), EMPTY.values(), ids=EMPTY)
def test_an_empty_join_is_never_suggested(schema, reason):
    connection = duckdb.connect().execute(schema)
    with pytest.raises(QueryError, match=reason) as caught:
        relsql.Join(connection)
    assert connection.execute(str(caught.value).partition("\n\n")[2]).fetchall()


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ("", None),
        ("DELETE FROM customers WHERE id > 10", "loses 6 of the 8 rows of orders"),
        (
            "CREATE TABLE visits AS SELECT 10 + range % 3 AS customer_id, range % 5 AS minutes FROM range(9)",
            "multiplies 9 of the 9 rows of visits",
        ),
    ],
)
def test_a_join_that_distorts_its_main_table_is_kept_with_a_warning(change, warning, caplog):
    query, _ = inferred(duckdb.connect().execute(SHOP + change))
    assert "orders.customer_id = customers.id" in query
    assert ("--entity" in caplog.text) == bool(warning)
    assert (warning or "") in caplog.text


def test_the_checks_of_values_run_on_each_engine(database):
    connection = duckdb.connect().execute(DIAMOND + "ALTER TABLE payment ADD staff_id INT")
    connection.execute("UPDATE payment SET staff_id = 3 * amount")
    connection.execute("CREATE TABLE clerks AS SELECT 3 * range AS id, range % 2 AS grade FROM range(7)")
    names = ("customer", "rental", "payment", "clerks")
    query, rows = inferred(
        database({name: connection.execute(f"FROM {name}").fetchnumpy() for name in names})
    )
    assert "payment.staff_id = clerks.id" in query
    assert rows == 30
