"""Warn of what is doubtful in labelled rows. The counts come from factorised passes, not from the rows."""

import logging
from collections.abc import Mapping, Sequence

from relsql import spreadsheets
from relsql.model import caveats
from relsql.model.model import Model
from relsql.query.spec import Term
from relsql.sumprod.statistics import aggregates
from relsql.sumprod.statistics.categories import coded
from relsql.sumprod.statistics.missing import count_where
from relsql.sumprod.weighted_join import WeightedJoin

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
