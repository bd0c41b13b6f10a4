"""`KMeans.predict` on a join: a cluster for every join row, or for every row of one table."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from relsql import limits, spreadsheets
from relsql.api.features.columns import features_for
from relsql.api.join import Join
from relsql.api.predict import caveats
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
from relsql.sumprod.weighted_join import WeightedJoin

log = logging.getLogger("relsql")

_TEXT = re.compile(r"(VARCHAR|ENUM|JSON|UNION|VARIANT).*(?<!\])", re.DOTALL)
"""The types whose values may start with any character when they are written as text. Lists are not."""


@dataclass(frozen=True)
class LabelRequest:
    """The arguments of `KMeans.predict` that apply to a `Join`."""

    output: str | os.PathLike[str] | None
    keep: Sequence[str]
    per: str | None
    force: bool
    escape_formulas: bool


@dataclass(frozen=True)
class _Labelled:
    """A statement that gives labelled rows, with the user's `columns` under their keys and then `results`."""

    statement: str
    columns: dict[str, Term]
    results: list[str]
    join: WeightedJoin


def label(join: Join, model: Model, request: LabelRequest) -> Any:
    """Write the labelled rows to the request's output, or return them as the engine's lazy relation."""
    engine, output = join._engine, request.output
    with join._session() as session:
        if output is not None:
            file_format = _output_format(output)
            check_output(output, engine.catalog.files())
        session.require_table(request.per)
        values = {f"x{position}": each.value for position, each in enumerate(features_for(session, model))}
        if request.per is None:
            labelled = _label_join_rows(session, model, values, request)
        else:
            labelled = _label_table_rows(session, model, values, request.per, request.keep)
        names = _output_names(labelled)
        if output is None:
            join._keep_tables_for_lazy_result()
            statement = _named(labelled, names)
            if request.per is not None:
                # The statement reads the session's temporary tables, which are about to be dropped.
                statement = f"SELECT * FROM {engine.keep(statement, 'labels')}"
            return engine.relation(statement)
        with atomic_output(output, engine.catalog.files()) as partial:
            if file_format == "csv":
                _write_csv(session, labelled, names, partial, request.escape_formulas)
            else:
                engine.write(_named(labelled, names), partial, file_format)
        return None


def check_size(rows: int, force: bool, alternative: str) -> None:
    """Log the join's size before it is enumerated, and refuse a huge join unless `force` is set."""
    if rows > limits.PREDICT_ROWS and not force:
        raise ParameterError(
            f"This would enumerate the join's {rows:,} rows, over the limit of {limits.PREDICT_ROWS:,}. "
            f"{alternative}, or insist with --force."
        )
    log.info("Enumerating the join's %s rows.", f"{rows:,}")


def _label_join_rows(
    session: Session, model: Model, values: dict[str, Term], request: LabelRequest
) -> _Labelled:
    """Build the SELECT that gives every join row with its cluster and distance.

    `values` are the model's inputs. A lazy result outlives the session, so it reads no temporary table.
    The exception is the result of a GROUP BY over a join, which is kept until the `Join` is closed.
    """
    kept = [each for each in session.parsed.expressions(request.keep) if each not in session.features]
    columns = {f"v{position}": each.raw for position, each in enumerate([*kept, *session.features])}
    join = session.plan([*values.values(), *columns.values()], merged_rows=limits.PREDICT_ROWS)
    rows = _count_rows(join)
    check_size(rows, request.force, "Filter the query, use --per ALIAS")
    caveats.warn_of_inputs(join, model, list(values.values()), rows)
    query = join.tree.query  # its subqueries are already stored
    if request.output is None:
        if any(table.materialised and table.materialised.grouping for table in query.tables.values()):
            session.workspace.hand_over()
        else:
            query = session.parsed.query
    joined = scan.joined(query, list(session.parsed.query.tables), values | columns)
    statement = scoring.labelled(model, joined, list(values), list(columns))
    return _Labelled(statement, columns, ["cluster", "distance"], join)


def _label_table_rows(
    session: Session, model: Model, values: dict[str, Term], alias: str, keep: Sequence[str]
) -> _Labelled:
    """Build the SELECT that gives each row of one table the commonest cluster among its join rows.

    `values` are the model's inputs. Rows of the table that are not in the join are left out.
    """
    table, rng = session.parsed.table(alias), np.random.default_rng(model.seed)
    terms = [each.raw for each in session.parsed.expressions(keep)] or session.parsed.columns(table)
    if misplaced := [term.label for term in terms if term.tables != {table}]:
        raise ParameterError(
            f"With --per {alias}, --keep takes columns of {alias} only, and {misplaced[0]} is not one."
        )
    columns = {f"v{position}": term for position, term in enumerate(terms)}
    join = session.exact_plan([*values.values(), *terms], "--per", session.workspace.row_limit(len(values)))
    identity, results = join.row_id(table), ["cluster", "share"]
    unlabelled = caveats.warn_of_inputs(join, model, list(values.values()), _count_rows(join))
    statement = sql.render(
        "commonest_cluster",
        labelled=scoring.labelled(
            model, per_row.rows_by_owner(join, table, values, rng), list(values), ["owner"]
        ),
        owners=scan.scan(join.tree.query, table, {"owner": identity, **columns}, join.real_rows(table)),
        columns=[*columns, *results],
    )
    if unlabelled:
        labels = session.workspace.keep("labels", statement)
        [(lines,)] = session.workspace.rows(f"SELECT count(*) - count(cluster) FROM {labels}")
        if lines:
            log.warning("That leaves %s of the rows of %s without a cluster.", f"{lines:,}", alias)
        statement = f"SELECT * FROM {labels}"
    return _Labelled(statement, columns, results, join)


def _count_rows(join: WeightedJoin) -> int:
    """Count the rows to enumerate, with those that fail a deferred condition. Warn if there are none."""
    if not (rows := aggregates.count(join)):
        log.warning("%s", empty_join(join))
    return rows


def _output_names(labelled: _Labelled) -> dict[str, str]:
    """Name the output's columns, by their keys: the user's under their own names, and then the results.

    Scripts rely on the results' names, so a user's column that has one of those names gets a suffix.
    """
    labels = [term.label for term in labelled.columns.values()]
    names = distinct_names([*labelled.results, *labels])[len(labelled.results) :]
    for wanted, name in zip(labels, names, strict=True):
        if name != wanted:
            log.warning('The column "%s" is written as "%s", since that name is taken.', wanted, name)
    return dict(zip(labelled.columns, names, strict=True)) | {name: name for name in labelled.results}


def _named(labelled: _Labelled, names: dict[str, str], escaped: Sequence[str] = ()) -> str:
    """Select the labelled rows under the output's `names`, escaping formulas in the columns `escaped`."""
    items = [
        f"{spreadsheets.escaped_sql(key) if key in escaped else key} AS {quoted(name)}"
        for key, name in names.items()
    ]
    return sql.select(items, f"{sql.nested(labelled.statement)} AS l")


def _write_csv(
    session: Session, labelled: _Labelled, names: dict[str, str], path: Path, escape_formulas: bool
) -> None:
    """Write the labelled rows as CSV, and escape or warn of the text that a spreadsheet would run."""
    engine = session.workspace.engine
    types = [column.type for column in engine.describe(labelled.statement)]
    # DuckDB writes the printable bytes of a BLOB as they are. Spark cannot cast one to text.
    texts = [
        key
        for key, kind in zip(names, types, strict=True)
        if _TEXT.fullmatch(kind) or (kind == "BLOB" and not engine.distributed)
    ]
    if escape_formulas:
        header = {key: spreadsheets.escaped(name) for key, name in names.items()}
        engine.write(_named(labelled, header, texts), path, "csv")
    else:
        engine.write(_named(labelled, names), path, "csv")
        terms = {names[key]: labelled.columns[key] for key in texts}
        caveats.warn_of_formulas(labelled.join, list(names.values()), terms)


def _output_format(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".parquet", ".pq", ".csv"):
        raise ParameterError(f"Cannot tell the format of {path}. End its name in .parquet or .csv.")
    return "csv" if suffix == ".csv" else "parquet"
