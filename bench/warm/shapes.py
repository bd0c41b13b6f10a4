"""What features and conditions over two tables, and a GROUP BY, add to the time of a plain join."""

from dataclasses import replace
from functools import partial
from unittest import mock

import relsql
from bench.warm import data, fits, ordinary
from bench.warm.contest import Contest, Contestant, Figures, WrongResult
from bench.warm.rows import Workload
from bench.warm.truth import Truth
from relsql import limits

LARGE_ROWS_PER_KEY = 4_000  # 4e9 join rows, of which half pass the condition
SMALL_ROWS_PER_KEY = 120  # few enough for the true cost to come from every row
CHAIN_KEYS = 10_000  # 1e10 join rows

_PLAIN_PAIRS = "SELECT a.x, a.u, b.y, b.v FROM a JOIN b USING (key)"
_ORDERED_PAIRS = "SELECT a.x, a.u, b.y, b.v, a.u * b.v AS uv FROM a JOIN b USING (key) WHERE a.x < b.y"
_CHAIN = "FROM a JOIN b USING (ab) JOIN c USING (bc)"


def star_terms(scale: float) -> Contest:
    """Fit `tpch-star` as it is, with two features over two tables each, and with two more plain columns."""
    added = {
        "plain": (),
        "two-more-columns": ("l_shipdate", "o_orderdate"),
        "two-table": ("l_quantity * p_retailprice AS list_price", "l_shipdate - o_orderdate AS days_to_ship"),
    }
    return {name: Contestant(partial(fits.fit, ordinary.tpch_star(scale, *added[name]))) for name in added}


def large_pairs(scale: float) -> Contest:
    """Fit a join that is too large to merge, with and without a two-table feature and a condition."""
    rows_per_key = round(LARGE_ROWS_PER_KEY * scale**0.5)
    folder, exact = data.pairs(rows_per_key), data.ordered_pairs(rows_per_key)

    def count(_: int) -> int:
        with relsql.Join(folder, _ORDERED_PAIRS) as join:
            return join.count()

    return {
        "plain": Contestant(partial(fits.fit, Workload(folder, _PLAIN_PAIRS))),
        "two-table": Contestant(
            partial(fits.fit, Workload(folder, _ORDERED_PAIRS)),
            lambda model: fits.count_figures(model.join_rows_, model.join_rows_stderr_, exact),
        ),
        "count": Contestant(
            count, lambda rows: fits.count_figures(rows, getattr(rows, "stderr", None), exact)
        ),
    }


def small_pairs(scale: float) -> Contest:
    """Force a join that could be merged onto draws, and fit it beside scikit-learn on all of its rows."""
    workload = Workload(data.pairs(round(SMALL_ROWS_PER_KEY * scale**0.5)), _ORDERED_PAIRS)
    truth = Truth.of(workload)

    def fit_on_draws(seed: int) -> relsql.KMeans:
        with mock.patch.multiple(limits, MERGED_ROWS=0, SEARCHED_ROWS=0):
            model = fits.fit(workload, seed)
        if model.join_rows_exact_:
            raise WrongResult("the tables were merged, so the fit was not made on draws")
        return model

    on_draws = replace(fits.relsql_fit(workload, truth), run=fit_on_draws)
    return {"export": fits.export(workload, truth), "on-draws": on_draws}


def group_by(scale: float) -> Contest:
    """Count a chain of three tables, and its GROUP BY on the first table's join key and on its unique id."""
    keys = round(CHAIN_KEYS * scale)
    folder, rows = data.chain(keys), keys * data.FAN_OUT**3

    def counter(query: str, expected: int, error: str | None = None) -> Contestant:
        def run(_: int) -> int:
            with relsql.Join(folder, query) as join:
                return join.count()

        def assess(count: int) -> Figures:
            if count != expected:
                raise WrongResult(f"{count:,} rows in place of {expected:,}")
            if error is None:
                return {"rows": rows}
            with relsql.Join(folder, query) as join:
                return {"rows": rows, "aggregate_error": join.max(error)}

        return Contestant(run, assess)

    def grouped(column: str, groups: int) -> Contestant:
        query = f"SELECT a.{column} AS g, count(*) AS n, sum(z) AS total, avg(z) AS mean {_CHAIN} GROUP BY 1"
        # Group g reaches the key bc = keys − 1 − g % keys, whose z are bc, bc + keys, bc + 2·keys and so on.
        mean = f"({keys - 1} - g % {keys} + {keys * (data.FAN_OUT - 1) / 2}::DOUBLE)"
        size = rows // groups
        error = f"greatest(abs(n / {size} - 1), abs(total / {size} / {mean} - 1), abs(mean / {mean} - 1))"
        return counter(query, groups, f"coalesce({error}, 1)")

    return {
        "count": counter(f"SELECT a.id, c.z {_CHAIN}", rows),
        "by-key": grouped("ab", keys),
        "by-row": grouped("id", keys * data.FAN_OUT),
    }
