"""Warn of what is doubtful in labelled rows, as counted by factorised passes or in a Parquet output."""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from relsql import spreadsheets
from relsql.model import caveats
from relsql.model.model import Input, Model
from relsql.model.vectors import Vectors
from relsql.query.spec import Term
from relsql.sources.folders.footers import paths_sql
from relsql.sumprod import sql
from relsql.sumprod.statistics import aggregates
from relsql.sumprod.statistics.categories import coded
from relsql.sumprod.statistics.missing import count_where
from relsql.sumprod.weighted_join import WeightedJoin
from relsql.sumprod.workspace import Workspace

log = logging.getLogger("relsql")

_PRESENT = "coalesce(isfinite({}), FALSE)"


def warn_of_inputs(join: WeightedJoin, model: Model, values: Sequence[Term], rows: int) -> int:
    """Warn of the join rows with a category that the fit did not see, and of those that get no cluster.

    `values` has a term for each of the model's inputs, and `rows` is the number of join rows. Returns the
    number of rows that were warned of as having no cluster.
    """
    if not log.isEnabledFor(logging.WARNING):
        return 0  # nobody would read the warning, so spare the queries
    if join.tree.deferred:
        log.warning("The join is too large to check for missing values and unseen categories beforehand.")
        return 0
    unseen = unseen_tests(model, values)
    required = _by_column(
        (each, value.wrap(_PRESENT))
        for each, value in zip(model.inputs, values, strict=True)
        if not each.categories and each.fill is None
    )
    counts = count_where(join, unseen | {name: test.wrap("NOT {}") for name, test in required.items()})
    caveats.warn_of_unseen({name: count for name, count in counts.items() if name in unseen})
    unlabelled = 0
    if incomplete := [name for name in required if name in counts]:
        join = join.where([required[name] for name in incomplete])
        unlabelled = rows - aggregates.count(join)
    caveats.warn_of_unlabelled(unlabelled, rows, incomplete)
    if model.distance != "cosine" or Vectors.of(model).for_zeros is not None:
        return unlabelled
    zero = _by_column(
        (each, unseen[each.name] if each.categories else value.wrap(f"({{}} = 0 OR NOT {_PRESENT})"))
        for (each, span), value in zip(model.spans(), values, strict=True)
        if math.isfinite(model.std[span.start])
    )
    caveats.warn_of_zeros(zeros := aggregates.count(join.where(list(zero.values()))), rows)
    return unlabelled + zeros


def _by_column(tests: Iterable[tuple[Input, Term]]) -> dict[str, Term]:
    """Join the tests of an array's elements with AND, so that each of the query's columns has one test."""
    grouped: dict[str, list[Term]] = {}
    for each, test in tests:
        grouped.setdefault(each.column, []).append(test)
    return {
        name: replace(group[0], sql=f"({sql.balanced([test.sql for test in group], 'AND', 'TRUE')})")
        for name, group in grouped.items()
    }


def warn_of_written(
    workspace: Workspace, model: Model, path: Path, columns: Sequence[str], values: Sequence[str]
) -> int:
    """Warn as `warn_of_inputs` does, of the labelled rows in a Parquet file, and return the number of rows.

    `columns` name the file's columns in order, and `values` has SQL over them for each of the model's
    inputs. The file's footer has the counts, and its texts are in dictionaries, so little of it is read.
    """
    rows = f"read_parquet({paths_sql([path])}, hive_partitioning = false) AS r({', '.join(columns)})"
    [(total, labelled)] = workspace.rows(sql.select(["count(*)", "count(cluster)"], rows))
    if not log.isEnabledFor(logging.WARNING):
        return total  # nobody would read the warning, so spare the queries
    unseen, required = {}, []
    for position, (each, value) in enumerate(zip(model.inputs, values, strict=True)):
        if each.categories:
            counts = sql.select({"value": value, "n": "count(*)"}, rows, group_by=["1"])
            code = coded(Term(0, "c.value"), each.categories, position)
            test = f"{code.sql} = {len(each.categories)}"
            unseen[each.name] = workspace.scalar(
                sql.select(["sum(n)"], f"{sql.nested(counts)} AS c", code.joins, [test])
            )
        elif labelled < total and each.fill is None:
            required.append((each, Term(0, value).wrap(_PRESENT)))
    present = {name: test.sql for name, test in _by_column(required).items()}
    incomplete = [
        name
        for name, test in present.items()
        if workspace.exceeds(sql.select([], rows, filters=[f"NOT {test}"]), 0)
    ]
    zeros = 0
    if labelled < total and model.distance == "cosine":
        complete = ["cluster IS NULL", sql.balanced(list(present.values()), "AND", "TRUE")]
        zeros = workspace.scalar(sql.select(["count(*)"], rows, filters=complete))
    caveats.warn_of_unseen(unseen)
    caveats.warn_of_unlabelled(total - labelled - zeros, total, incomplete)
    caveats.warn_of_zeros(zeros, total)
    return total


def unseen_tests(model: Model, values: Sequence[Term]) -> dict[str, Term]:
    """Return, for each of the model's text inputs, the test that its value is not one of its categories."""
    return {
        each.name: coded(value, each.categories, position).wrap(f"{{}} = {len(each.categories)}")
        for position, (each, value) in enumerate(zip(model.inputs, values, strict=True))
        if each.categories
    }


def warn_of_formulas(join: WeightedJoin, header: Sequence[str], texts: Mapping[str, Term]) -> None:
    """Warn if a CSV file's `header`, or one of its text columns `texts`, holds a spreadsheet's formula."""
    if join.tree.deferred:
        log.warning("The join is too large to check for text that a spreadsheet would run as a formula.")
    elif log.isEnabledFor(logging.WARNING):
        tests = {name: term.wrap(spreadsheets.is_formula_sql("{}")) for name, term in texts.items()}
        spreadsheets.warn_of_formulas(header, list(count_where(join, tests)))
