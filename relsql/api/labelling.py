"""`KMeans.predict` on a join: a cluster for every join row, or for every row of one table."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from relsql import limits
from relsql.api.join import Join
from relsql.api.session import Session
from relsql.errors import ParameterError
from relsql.files import atomic_output, check_output
from relsql.model import scoring
from relsql.model.model import Model
from relsql.names import distinct_names, quoted
from relsql.query.spec import Term
from relsql.sumprod import scan, sql
from relsql.sumprod.sampling import per_row
from relsql.sumprod.statistics import aggregates
from relsql.sumprod.statistics.diagnose import empty_join

log = logging.getLogger("relsql")


@dataclass(frozen=True)
class LabelRequest:
    """The arguments of `KMeans.predict` that apply to a `Join`."""

    output: str | os.PathLike[str] | None
    keep: Sequence[str]
    per: str | None
    force: bool


def label(join: Join, model: Model, request: LabelRequest) -> Any:
    """Write the labelled rows to the request's output, or return them as the engine's lazy relation."""
    engine = join._engine
    with join._session() as session:
        if request.output is not None:
            file_format = _output_format(request.output)
            check_output(request.output, engine.catalog.files())
        if request.per is None:
            statement = _label_join_rows(session, model, request.keep, request.force)
        else:
            rng = np.random.default_rng(model.seed)
            statement = _label_table_rows(session, model, request.per, request.keep, rng)
        if request.output is not None:
            with atomic_output(request.output, engine.catalog.files()) as partial:
                return engine.write(statement, partial, file_format)
        join._has_lazy_result = True
        if request.per is not None:
            # The statement reads the session's temporary tables, which are about to be dropped.
            statement = f"SELECT * FROM {engine.keep(statement, 'labels')}"
        return engine.relation(statement)


def check_size(rows: int, force: bool, alternative: str) -> None:
    """Log the join's size before it is enumerated, and refuse a huge join unless `force` is set."""
    if rows > limits.PREDICT_ROWS and not force:
        raise ParameterError(
            f"This would enumerate the join's {rows:,} rows, over the limit of {limits.PREDICT_ROWS:,}. "
            f"{alternative}, or insist with --force."
        )
    log.info("Enumerating the join's %s rows.", f"{rows:,}")


def _label_join_rows(session: Session, model: Model, keep: Sequence[str], force: bool) -> str:
    """Build the SELECT that gives every join row with its cluster and distance.

    The statement reads no temporary table, so a lazy relation over it outlives the session.
    """
    values = _feature_terms(session, model)
    kept = [each for each in session.parsed.expressions(keep) if each not in session.features]
    columns = {f"v{position}": each.raw for position, each in enumerate([*kept, *session.features])}
    check_size(_count_rows(session), force, "Filter the query, use --per ALIAS")
    query = session.parsed.query
    labelled = scoring.labelled(
        model, scan.joined(query, list(query.tables), values | columns), list(values), list(columns)
    )
    return sql.select(_select_list(columns, ["cluster", "distance"]), f"{sql.nested(labelled)} AS l")


def _label_table_rows(
    session: Session, model: Model, alias: str, keep: Sequence[str], rng: np.random.Generator
) -> str:
    """Build the SELECT that gives each row of one table the commonest cluster among its join rows.

    Rows of the table that are not in the join are left out.
    """
    values, table = _feature_terms(session, model), session.parsed.table(alias)
    terms = [each.raw for each in session.parsed.expressions(keep)] or session.parsed.columns(table)
    if misplaced := [term.label for term in terms if term.table != table]:
        raise ParameterError(
            f"With --per {alias}, --keep takes columns of {alias} only, and {misplaced[0]} is not one."
        )
    columns, join = {f"v{position}": term for position, term in enumerate(terms)}, session.weighted_join
    identity = join.row_id(table)
    _count_rows(session)  # only for the warning about an empty join
    return sql.render(
        "commonest_cluster",
        labelled=scoring.labelled(
            model, per_row.rows_by_owner(join, table, values, rng), list(values), ["owner"]
        ),
        owners=scan.scan(join.tree.query, table, {"owner": identity, **columns}, join.real_rows(table)),
        columns=_select_list(columns, ["cluster", "share"]),
    )


def _count_rows(session: Session) -> int:
    """Count the join's rows. If there are none, log a warning that says why."""
    if not (rows := aggregates.count(session.weighted_join)):
        log.warning("%s", empty_join(session.weighted_join))
    return rows


def _feature_terms(session: Session, model: Model) -> dict[str, Term]:
    """Return the terms that compute the model's inputs, under the SQL aliases x0, x1, ..."""
    return {f"x{position}": feature.value for position, feature in enumerate(session.features_for(model))}


def _select_list(columns: dict[str, Term], results: list[str]) -> list[str]:
    """List the output's columns: the user's under their own names, and then the `results`.

    Scripts rely on the results' names, so a user's column that has one of those names gets a suffix.
    """
    names = distinct_names([*results, *(term.label for term in columns.values())])[len(results) :]
    for term, name in zip(columns.values(), names, strict=True):
        if name != term.label:
            log.warning('The column "%s" is written as "%s", since that name is taken.', term.label, name)
    return [
        *(f"{column} AS {quoted(name)}" for column, name in zip(columns, names, strict=True)),
        *results,
    ]


def _output_format(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".parquet", ".pq", ".csv"):
        raise ParameterError(f"Cannot tell the format of {path}. End its name in .parquet or .csv.")
    return "csv" if suffix == ".csv" else "parquet"
