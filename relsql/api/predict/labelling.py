"""`KMeans.predict` on a join: a cluster for every join row, or for every row of one table."""

import glob
import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from relsql import limits, spreadsheets
from relsql.api.features.columns import features_for
from relsql.api.join import Join
from relsql.api.predict import caveats
from relsql.api.predict.rows import coded_inputs, known_bound, labelled_once
from relsql.api.session import Session
from relsql.errors import ParameterError
from relsql.files import atomic_output, check_output, shown
from relsql.locations import is_url
from relsql.model import labels
from relsql.model.model import Model
from relsql.names import distinct_names, quoted
from relsql.query.spec import Feature, Term
from relsql.sources import scratch_folder
from relsql.sumprod import joining, scan, sql
from relsql.sumprod.sampling import per_row
from relsql.sumprod.statistics import aggregates
from relsql.sumprod.statistics.diagnose import empty_join
from relsql.sumprod.weighted_join import WeightedJoin
from relsql.sumprod.workspace import Workspace

log = logging.getLogger("relsql")

_TEXT = re.compile(r"(VARCHAR|ENUM|JSON|UNION|VARIANT).*(?<!\])", re.DOTALL)
"""The types whose values may start with any character when they are written as text. Lists are not."""
_ROW_RESULTS = ["cluster", "distance"]
_ALTERNATIVE = "Filter the query, use --per ALIAS"


@dataclass(frozen=True)
class LabelRequest:
    """The arguments of `KMeans.predict` that apply to a `Join`."""

    output: str | os.PathLike[str] | None
    keep: Sequence[str]
    per: str | None
    force: bool
    escape_formulas: bool


@dataclass(frozen=True)
class _JoinRows:
    """The plan for labelling every join row."""

    join: WeightedJoin
    features: Sequence[Feature]
    """The query's column for each of the model's inputs."""
    columns: dict[str, Term]
    """The user's columns in the output, by their keys."""
    values: list[str]
    """SQL over those keys for each input, as a double or text."""

    def statement(self, session: Session, model: Model, lazy: bool = False) -> tuple[str, list[str]]:
        """Return the SELECT of the columns and the texts' codes, and SQL over it for each input.

        Numbers become doubles after the joins, which then carry each number once. A `lazy` result outlives
        the session, so it reads no temporary table. The exception is the result of a GROUP BY over a join,
        which is kept until the `Join` is closed.
        """
        query = self.join.tree.query  # its subqueries are already stored
        if lazy:
            if any(table.materialised and table.materialised.grouping for table in query.tables.values()):
                session.workspace.hand_over()
            else:
                query = session.parsed.query
        terms = coded_inputs(model, [each.value for each in self.features])
        codes, inputs = {}, []
        for each, (name, term), value in zip(model.inputs, terms.items(), self.values, strict=True):
            if each.categories:
                codes[name] = term
            inputs.append(name if each.categories else value)
        return joining.joined(query, list(session.parsed.query.tables), codes | self.columns), inputs


@dataclass(frozen=True)
class _Labelled:
    """A statement that gives labelled rows, with the user's `columns` under their keys and then `results`."""

    statement: str
    columns: dict[str, Term]
    results: list[str]
    join: WeightedJoin


@dataclass(frozen=True)
class _Unescaped:
    """The header of a CSV file that was written without escaping formulas, and its text columns by name."""

    header: list[str]
    texts: dict[str, Term]


def label(join: Join, model: Model, request: LabelRequest) -> Any:
    """Write the labelled rows to the request's output, or return them as the engine's lazy relation."""
    engine, output = join._engine, request.output
    with join._session() as session:
        if output is not None:
            file_format = _output_format(output)
            check_output(output, engine.catalog.files())
        session.require_table(request.per)
        features = features_for(session, model)
        if output is None:
            if request.per is None:
                labelled = _label_join_rows(session, model, features, request)
            else:
                labelled = _label_table_rows(session, model, features, request.per, request.keep)
            join._keep_tables_for_lazy_result()
            statement = _named(labelled, output_names(labelled.columns, labelled.results))
            if request.per is not None:
                # The statement reads the session's temporary tables, which are about to be dropped.
                statement = f"SELECT * FROM {engine.keep(statement, 'labels')}"
            return engine.relation(statement)
        temp_dir = scratch_folder(engine) if is_url(output) else None
        with atomic_output(output, engine.catalog.files(), temp_dir) as partial:
            if request.per is None:
                _write_join_rows(session, model, features, request, partial, file_format)
            else:
                labelled = _label_table_rows(session, model, features, request.per, request.keep)
                texts = _write(session.workspace, labelled, partial, file_format, request.escape_formulas)
                _warn_of_formulas(labelled, texts)
            engine.catalog.check_unchanged()  # before the file takes the output's place
        return None


def check_size(rows: int, force: bool, alternative: str) -> None:
    """Log the join's size before it is enumerated, and refuse a huge join unless `force` is set."""
    if rows > limits.PREDICT_ROWS and not force:
        raise ParameterError(
            f"This would enumerate the join's {rows:,} rows, over the limit of {limits.PREDICT_ROWS:,}. "
            f"{alternative}, or insist with --force."
        )
    log.info("Enumerating the join's %s rows.", f"{rows:,}")


def log_bound(rows: int) -> None:
    """Log a bound on the join's size before it is enumerated, where no count is needed to allow that."""
    log.info("Enumerating the join, which has at most %s rows.", f"{rows:,}")


def _plan_join_rows(session: Session, features: Sequence[Feature], keep: Sequence[str]) -> _JoinRows:
    kept = [each for each in session.parsed.expressions(keep) if each not in session.features]
    columns = {f"v{position}": each.raw for position, each in enumerate([*kept, *session.features])}
    terms = [*(each.value for each in features), *columns.values()]
    join = session.plan(terms, merged_rows=limits.PREDICT_ROWS)
    # The query's own column of a name comes after any kept one, and so wins.
    keys = {(term, term.label): key for key, term in columns.items()}
    values = [each.conversion.replace("{}", keys[each.raw, each.raw.label]) for each in features]
    return _JoinRows(join, features, columns, values)


def _check_beforehand(planned: _JoinRows, model: Model, force: bool) -> int:
    """Count the join's rows, refuse too many, and warn of doubtful ones, all without enumerating them."""
    rows = _count_rows(planned.join)
    check_size(rows, force, _ALTERNATIVE)
    caveats.warn_of_inputs(planned.join, model, [each.value for each in planned.features], rows)
    return rows


def _label_join_rows(
    session: Session, model: Model, features: Sequence[Feature], request: LabelRequest
) -> _Labelled:
    """Build the SELECT of a lazy result, which gives every join row with its cluster and distance."""
    planned = _plan_join_rows(session, features, request.keep)
    _check_beforehand(planned, model, request.force)
    rows, inputs = planned.statement(session, model, lazy=True)
    distributed = session.workspace.engine.distributed
    statement = labels.labelled(model, rows, inputs, list(planned.columns), distributed=distributed)
    return _Labelled(statement, planned.columns, _ROW_RESULTS, planned.join)


def _write_join_rows(
    session: Session,
    model: Model,
    features: Sequence[Feature],
    request: LabelRequest,
    path: Path,
    file_format: str,
) -> None:
    """Write every join row with its cluster and distance.

    A local Parquet file is quicker to check afterwards than the join is to check beforehand. But a confined
    engine cannot read back a path with a wildcard in it, since the escaped path is not the one allowed.
    """
    planned, workspace = _plan_join_rows(session, features, request.keep), session.workspace
    check_afterwards = file_format == "parquet" and not (
        workspace.engine.distributed or glob.has_magic(str(path))
    )
    if not check_afterwards:
        size = _check_beforehand(planned, model, request.force)
    elif (size := known_bound(planned.join) or 0) and size <= limits.PREDICT_ROWS:
        log_bound(size)
    else:
        check_size(size := aggregates.count(planned.join), request.force, _ALTERNATIVE)
    rows, inputs = planned.statement(session, model)
    with labelled_once(workspace, model, rows, size, inputs, list(planned.columns)) as (writer, statement):
        labelled = _Labelled(statement, planned.columns, _ROW_RESULTS, planned.join)
        texts = _write(writer, labelled, path, file_format, request.escape_formulas)
    _warn_of_formulas(labelled, texts)
    columns = [*planned.columns, *_ROW_RESULTS]
    if check_afterwards and not caveats.warn_of_written(workspace, model, path, columns, planned.values):
        log.warning("%s", empty_join(planned.join))


def _label_table_rows(
    session: Session, model: Model, features: Sequence[Feature], alias: str, keep: Sequence[str]
) -> _Labelled:
    """Build the SELECT that gives each row of one table the commonest cluster among its join rows.

    `features` are the model's inputs. Rows of the table that are not in the join are left out.
    """
    values = [each.value for each in features]
    table, rng = session.parsed.table(alias), np.random.default_rng(model.seed)
    terms = [each.raw for each in session.parsed.expressions(keep)] or session.parsed.columns(table)
    if misplaced := [term.label for term in terms if term.tables != {table}]:
        raise ParameterError(
            f"With --per {alias}, --keep takes columns of {alias} only, and {misplaced[0]} is not one."
        )
    columns = {f"v{position}": term for position, term in enumerate(terms)}
    join = session.exact_plan([*values, *terms], "--per", session.workspace.row_limit(len(values)))
    identity, results = join.row_id(table), ["cluster", "share"]
    unlabelled = caveats.warn_of_inputs(join, model, values, _count_rows(join))
    inputs, distributed = coded_inputs(model, values), session.workspace.engine.distributed
    rows = per_row.rows_by_owner(join, table, inputs, rng)
    statement = sql.render(
        "commonest_cluster",
        labelled=labels.labelled(model, rows, list(inputs), ["owner"], distributed=distributed),
        owners=scan.scan(join.tree.query, table, {"owner": identity, **columns}, join.real_rows(table)),
        columns=[*columns, *results],
    )
    if unlabelled:
        kept = session.workspace.keep("labels", statement)
        [(lines,)] = session.workspace.rows(f"SELECT count(*) - count(cluster) FROM {kept}")
        if lines:
            log.warning("That leaves %s of the rows of %s without a cluster.", f"{lines:,}", alias)
        statement = f"SELECT * FROM {kept}"
    return _Labelled(statement, columns, results, join)


def _count_rows(join: WeightedJoin) -> int:
    """Count the rows to enumerate, with those that fail a deferred condition. Warn if there are none."""
    if not (rows := aggregates.count(join)):
        log.warning("%s", empty_join(join))
    return rows


def output_names(columns: Mapping[str, Term], results: Sequence[str]) -> dict[str, str]:
    """Name the output's columns, by their keys: the user's under their own names, and then the results.

    Scripts rely on the results' names, so a user's column that has one of those names gets a suffix.
    """
    given = [term.label for term in columns.values()]
    names = distinct_names([*results, *given])[len(results) :]
    for wanted, name in zip(given, names, strict=True):
        if name != wanted:
            log.warning('The column "%s" is written as "%s", since that name is taken.', wanted, name)
    return dict(zip(columns, names, strict=True)) | {name: name for name in results}


def _named(labelled: _Labelled, names: dict[str, str], escaped: Sequence[str] = ()) -> str:
    """Select the labelled rows under the output's `names`, escaping formulas in the columns `escaped`."""
    items = [
        f"{spreadsheets.escaped_sql(key) if key in escaped else key} AS {quoted(name)}"
        for key, name in names.items()
    ]
    return sql.select(items, f"{sql.nested(labelled.statement)} AS l")


def _write(
    workspace: Workspace, labelled: _Labelled, path: Path, file_format: str, escape_formulas: bool
) -> _Unescaped | None:
    """Write the labelled rows. For a CSV file whose formulas are not escaped, say where some may be."""
    engine, names = workspace.engine, output_names(labelled.columns, labelled.results)
    if file_format != "csv":
        engine.write(_named(labelled, names), path, file_format)
        return None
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
        return None
    engine.write(_named(labelled, names), path, "csv")
    return _Unescaped(list(names.values()), {names[key]: labelled.columns[key] for key in texts})


def _warn_of_formulas(labelled: _Labelled, unescaped: _Unescaped | None) -> None:
    if unescaped:
        caveats.warn_of_formulas(labelled.join, unescaped.header, unescaped.texts)


def _output_format(path: str | os.PathLike[str]) -> str:
    suffix = Path(shown(path)).suffix.lower()
    if suffix not in (".parquet", ".pq", ".csv"):
        raise ParameterError(f"Cannot tell the format of {shown(path)}. End its name in .parquet or .csv.")
    return "csv" if suffix == ".csv" else "parquet"
