"""Choose the query's columns that are clustered, or match them to a model's inputs."""

from collections.abc import Sequence
from dataclasses import replace

from relsql import limits
from relsql.api.features.options import FeatureOptions
from relsql.api.session import Session
from relsql.errors import ModelError, SourceError, suggestion
from relsql.model import dates
from relsql.model.model import Input, Model
from relsql.names import pair_names
from relsql.query.spec import Feature, Term
from relsql.sumprod import semirings
from relsql.sumprod.statistics import aggregates


def clustered(session: Session, options: FeatureOptions) -> tuple[Feature, ...]:
    """The query's columns, less its ids."""
    carried = session.ids(options.ids)
    return tuple(feature for feature in session.features if feature.name not in carried)


def features_for(session: Session, model: Model) -> tuple[Feature, ...]:
    """The query's columns that the model reads, in the model's order and under its names."""
    by_name = {feature.name: feature for feature in session.features}
    column_of = pair_names([each.name for each in model.inputs], list(by_name))
    matched = []
    for each in model.inputs:
        if each.name not in column_of:
            hint = suggestion(each.name, by_name)
            raise ModelError(f'The query has no column "{each.name}", which the model needs. {hint}')
        feature = by_name[column_of[each.name]]
        if feature.problem:
            raise SourceError(feature.problem)
        if feature.kind != ("category" if each.categories else "number"):
            raise ModelError(
                f'"{each.name}" is {feature.type} here, but a {each.kind} in the model. Cast it.'
            )
        if not each.categories and _is_date(feature) != (each.kind == "timestamp"):
            _check_unit(session, model, each, feature)
        matched.append(replace(feature, name=each.name))
    return tuple(matched)


def output_terms(features: Sequence[Feature], as_text: bool) -> dict[str, Term]:
    """Return the terms with which a draw gives the query's columns, unscaled and unencoded."""
    template = "CAST({} AS TEXT)" if as_text else "{}"
    return {f"v{position}": feature.raw.wrap(template) for position, feature in enumerate(features)}


def _check_unit(session: Session, model: Model, each: Input, feature: Feature) -> None:
    """Refuse numbers where the model has dates, or the reverse, unless the numbers are seconds."""
    join = session.exact_plan([feature.value], f'The unit of "{each.name}"', limits.PREDICT_ROWS)
    finite = join.where([feature.value.wrap("isfinite({})")])
    if found := aggregates.evaluate(finite, semirings.extremes({"v0": feature.value})):
        dates.check_scored(model, each, found["low"], found["high"], _is_date(feature))


def _is_date(feature: Feature) -> bool:
    return feature.type.startswith(("DATE", "TIMESTAMP"))
