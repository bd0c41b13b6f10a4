"""Warn of what is doubtful in labelled rows, as counted by factorised passes or in a Parquet output."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

from relsql import spreadsheets
from relsql.model import caveats
from relsql.model.model import Model
from relsql.query.spec import Term
from relsql.sources.parquet import path_literal
from relsql.sumprod import sql
from relsql.sumprod.statistics import aggregates
from relsql.sumprod.statistics.categories import coded
from relsql.sumprod.statistics.missing import count_where
from relsql.sumprod.weighted_join import WeightedJoin
from relsql.sumprod.workspace import Workspace

log = logging.getLogger("relsql")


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
    required = {
        each.name: value.wrap("coalesce(isfinite({}), FALSE)")
        for each, value in zip(model.inputs, values, strict=True)
        if not each.categories and each.fill is None
    }
    counts = count_where(join, unseen | {name: test.wrap("NOT {}") for name, test in required.items()})
    caveats.warn_of_unseen({name: count for name, count in counts.items() if name in unseen})
    if not (incomplete := [name for name in required if name in counts]):
        return 0
    unlabelled = rows - aggregates.count(join.where([required[name] for name in incomplete]))
    caveats.warn_of_unlabelled(unlabelled, rows, incomplete)
    return unlabelled


def warn_of_written(
    workspace: Workspace, model: Model, path: Path, columns: Sequence[str], values: Sequence[str]
) -> int:
    """Warn as `warn_of_inputs` does, of the labelled rows in a Parquet file, and return the number of rows.

    `columns` name the file's columns in order, and `values` has SQL over them for each of the model's
    inputs. The file's footer has the counts, and its texts are in dictionaries, so little of it is read.
    """
    rows = f"read_parquet({path_literal(path)}, hive_partitioning = false) AS r({', '.join(columns)})"
    [(total, labelled)] = workspace.rows(sql.select(["count(*)", "count(cluster)"], rows))
    if not log.isEnabledFor(logging.WARNING):
        return total  # nobody would read the warning, so spare the queries
    unseen, incomplete = {}, []
    for position, (each, value) in enumerate(zip(model.inputs, values, strict=True)):
        if each.categories:
            counts = sql.select({"value": value, "n": "count(*)"}, rows, group_by=["1"])
            code = coded(Term(0, "c.value"), each.categories, position)
            test = f"{code.sql} = {len(each.categories)}"
            unseen[each.name] = workspace.scalar(
                sql.select(["sum(n)"], f"{sql.nested(counts)} AS c", code.joins, [test])
            )
        elif labelled < total and each.fill is None:
            lacking = sql.select([], rows, filters=[f"NOT coalesce(isfinite({value}), FALSE)"])
            incomplete += [each.name] * workspace.exceeds(lacking, 0)
    caveats.warn_of_unseen(unseen)
    caveats.warn_of_unlabelled(total - labelled, total, incomplete)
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
