"""A CSV file's guessed types mislead no query, however deep in it the file is read."""

import pytest

import relsql
from relsql.errors import SourceError


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    (folder / "codes.csv").write_text("k,x\n007,1\n7,2\n8,4\n")
    (folder / "numbers.csv").write_text("k,y\n7,10\n8,20\n")
    (folder / "typo.csv").write_text("k,p\n" + "".join(f"{i},{i}\n" for i in range(40)) + "40,2o\n")
    return folder


@pytest.mark.parametrize(
    "query",
    [
        "SELECT x FROM codes JOIN numbers USING (k)",
        "SELECT x FROM codes c LEFT JOIN numbers n ON c.k = n.k WHERE y > 0",
        "SELECT x FROM (FROM codes) JOIN (SELECT k FROM numbers) USING (k)",
        "SELECT x FROM (SELECT DISTINCT * FROM codes) JOIN (SELECT k FROM numbers GROUP BY k) USING (k)",
        "WITH c(a, x) AS (FROM codes LIMIT 9), n(b) AS (FROM numbers LIMIT 9) FROM c, n WHERE a = b",
        "SELECT x FROM (SELECT DISTINCT x FROM codes c JOIN numbers n ON c.k = n.k)",
        "SELECT x FROM (SELECT DISTINCT x FROM (codes c JOIN numbers n ON c.k = n.k))",
        "SELECT x FROM (SELECT k, sum(x) AS x FROM codes JOIN numbers USING (k) GROUP BY k)",
        "SELECT x FROM (SELECT DISTINCT x FROM numbers NATURAL JOIN codes)",
        "WITH n AS (FROM numbers) SELECT x FROM (SELECT DISTINCT x FROM codes JOIN n USING (k))",
        "SELECT x FROM codes WHERE k IN (SELECT k FROM numbers)",
        "SELECT x FROM codes WHERE k IN (FROM (FROM numbers) SELECT DISTINCT k)",
        "SELECT x FROM codes WHERE k = ANY (SELECT k FROM numbers GROUP BY k)",
        "SELECT x FROM codes c WHERE EXISTS (FROM numbers n WHERE n.k = c.k)",
    ],
)
def test_007_is_not_7(folder, query):
    with relsql.Join(folder, query) as join:
        assert join.sum("x") == 6


@pytest.mark.parametrize(
    "query",
    [
        "SELECT p FROM typo",
        "SELECT p * 2 FROM typo",
        "SELECT nullif(p, '2o') FROM typo",
        "SELECT k FROM typo WHERE p > '3'",
        "SELECT q FROM (SELECT p AS q FROM typo)",
        "FROM (SELECT DISTINCT * FROM typo)",
        "FROM (FROM typo LIMIT 9) t(a, b)",
        "FROM (SELECT DISTINCT * RENAME (p AS q) FROM typo)",
        "FROM (SELECT max(p) FROM typo)",
        "FROM (SELECT DISTINCT p AS q, q || '' AS r FROM typo) SELECT r",
        "FROM (SELECT max(COLUMNS(*)) FROM typo)",
        "FROM (SELECT DISTINCT #2 FROM typo)",
        "FROM (SELECT k FROM typo ORDER BY p LIMIT 3)",
        "FROM (FROM numbers UNION ALL FROM typo)",
        "FROM (UNPIVOT (SELECT p FROM typo) ON p)",
        "WITH t AS MATERIALIZED (FROM typo) FROM numbers LEFT JOIN t USING (k)",
        "SELECT y FROM numbers WHERE k IN (SELECT k FROM typo WHERE p > '3')",
        "SELECT (SELECT p FROM typo t WHERE t.k = n.k) FROM numbers n",
    ],
)
def test_a_typo_among_numbers_is_reported(folder, query):
    with pytest.raises(SourceError, match="'2o' is not a number"), relsql.Join(folder, query) as join:
        relsql.KMeans(n_clusters=1).fit(join)


@pytest.mark.parametrize(
    ("query", "total"),
    [
        ("SELECT TRY_CAST(p AS INT) AS v FROM typo", 780),
        ("SELECT replace(p, 'o', '0')::INT AS v FROM typo", 800),
        ("FROM (SELECT sum(TRY_CAST(p AS INT)) AS v FROM typo)", 780),
        ("SELECT k AS v FROM (SELECT DISTINCT * FROM typo)", 820),
        ("SELECT y AS v FROM numbers n JOIN (SELECT p, count(*) FROM typo GROUP BY p) ON p = n.k", 30),
        ("SELECT k AS v FROM typo WHERE p IN (SELECT k FROM numbers)", 15),
    ],
)
def test_a_doubtful_column_may_be_converted_passed_by_or_used_as_a_key(folder, query, total):
    with relsql.Join(folder, query) as join:
        assert join.sum("v") == total
