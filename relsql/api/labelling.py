"""The statements behind `predict`: a cluster for every join row, or for every row of one table."""

import logging
from collections.abc import Sequence

import numpy as np

from relsql import limits
from relsql.api.session import Session
from relsql.errors import ParameterError
from relsql.model import scoring
from relsql.model.model import Model
from relsql.names import distinct_names, quoted
from relsql.query.spec import Term
from relsql.sumprod import scan, sql
from relsql.sumprod.sampling import per_row
from relsql.sumprod.statistics import aggregates
from relsql.sumprod.statistics.diagnose import empty_join

log = logging.getLogger("relsql")


def check_size(rows: int, force: bool, alternative: str) -> None:
    """Say how large the join is before enumerating it."""
    if rows > limits.PREDICT_ROWS and not force:
        raise ParameterError(
            f"This would enumerate the join's {rows:,} rows, over the limit of {limits.PREDICT_ROWS:,}. "
            f"{alternative}, or insist with --force."
        )
    log.info("Enumerating the join's %s rows.", f"{rows:,}")


def every_row(session: Session, model: Model, keep: Sequence[str], force: bool) -> str:
    """Reads no temporary table, so a lazy relation over it outlives the call."""
    values = _values(session, model)
    kept = [each for each in session.parsed.expressions(keep) if each not in session.features]
    shown = {f"v{position}": each.raw for position, each in enumerate([*kept, *session.features])}
    check_size(_count(session), force, "Filter the query, use --per ALIAS")
    query = session.parsed.query
    labelled = scoring.labelled(
        model, scan.joined(query, list(query.tables), values | shown), list(values), list(shown)
    )
    return sql.select(_output(shown, ["cluster", "distance"]), f"{sql.nested(labelled)} AS l")


def by_owner(
    session: Session, model: Model, alias: str, keep: Sequence[str], rng: np.random.Generator
) -> str:
    """One line for each row of the table that is in the join."""
    values, table = _values(session, model), session.parsed.table(alias)
    terms = [each.raw for each in session.parsed.expressions(keep)] or session.parsed.columns(table)
    if stray := [term.label for term in terms if term.table != table]:
        raise ParameterError(
            f"With --per {alias}, --keep takes columns of {alias} only, and {stray[0]} is not one."
        )
    shown, frame = {f"v{position}": term for position, term in enumerate(terms)}, session.weighted_join
    identity = frame.row_id(table)
    _count(session)
    return sql.render(
        "commonest_cluster",
        labelled=scoring.labelled(
            model, per_row.rows_by_owner(frame, table, values, rng), list(values), ["owner"]
        ),
        owners=scan.scan(frame.tree.query, table, {"owner": identity, **shown}, frame.real_rows(table)),
        columns=_output(shown, ["cluster", "share"]),
    )


def _count(session: Session) -> int:
    if not (rows := aggregates.count(session.weighted_join)):
        log.warning("%s", empty_join(session.weighted_join))
    return rows


def _values(session: Session, model: Model) -> dict[str, Term]:
    return {f"x{position}": feature.value for position, feature in enumerate(session.features_for(model))}


def _output(shown: dict[str, Term], results: list[str]) -> list[str]:
    """Scripts rely on the results' names, so a user's column of the same name gives way."""
    names = distinct_names([*results, *(term.label for term in shown.values())])[len(results) :]
    for term, name in zip(shown.values(), names, strict=True):
        if name != term.label:
            log.warning('The column "%s" is written as "%s", since that name is taken.', term.label, name)
    return [*(f"{column} AS {quoted(name)}" for column, name in zip(shown, names, strict=True)), *results]
