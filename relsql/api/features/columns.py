"""Choose the query's columns that are clustered, or match them to a model's inputs."""

from collections.abc import Sequence
from dataclasses import replace

from relsql import limits
from relsql.api.features import arrays
from relsql.api.features.options import FeatureOptions
from relsql.api.session import Session
from relsql.errors import ModelError, SourceError, suggestion
from relsql.model import dates
from relsql.model.model import Element, Input, Model
from relsql.names import pair_names
from relsql.query import types
from relsql.query.spec import Feature, Term
from relsql.sumprod import semirings
from relsql.sumprod.statistics import aggregates


def clustered(session: Session, options: FeatureOptions) -> tuple[Feature, ...]:
    """The query's columns, less its ids, with the elements of an array in its place."""
    carried = session.ids(options.ids)
    return arrays.expanded(session, [feature for feature in session.features if feature.name not in carried])


def features_for(session: Session, model: Model) -> tuple[Feature, ...]:
    """The query's feature for each of the model's inputs, under that input's name, and not logged."""
    by_name = {feature.name: feature for feature in session.features}
    needed = [each.column for each in model.inputs]
    column_of = pair_names(list(dict.fromkeys(needed)), list(by_name))
    matched = []
    for each, name in zip(model.inputs, needed, strict=True):
        if name not in column_of:
            hint = suggestion(name, by_name)
            raise ModelError(f'The query has no column "{name}", which the model needs. {hint}')
        feature = by_name[column_of[name]]
        if feature.problem:
            raise SourceError(feature.problem)
        if each.element:
            _check_arrays(session, feature, each.element)
            feature = arrays.element_feature(session, feature, each.element)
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


def _check_arrays(session: Session, column: Feature, element: Element) -> None:
    """Refuse a column that does not hold numeric arrays as long as the model's."""
    wanted = f"but the model was fitted on arrays of {element.length:,} numbers"
    if not types.numeric_element(column.type):
        raise ModelError(f'"{element.column}" is {column.type} here, {wanted}. Cast it.')
    if (length := arrays.common_length(session, column)) not in (None, element.length):
        raise ModelError(
            f'The arrays of "{element.column}" have {length:,} elements here, {wanted}. '
            "Select the same kind of array, or fit a new model."
        )


def _check_unit(session: Session, model: Model, each: Input, feature: Feature) -> None:
    """Refuse numbers where the model has dates, or the reverse, unless the numbers are seconds."""
    join = session.exact_plan([feature.value], f'The unit of "{each.name}"', limits.PREDICT_ROWS)
    finite = join.where([feature.value.wrap("isfinite({})")])
    if found := aggregates.evaluate(finite, semirings.extremes({"v0": feature.value})):
        dates.check_scored(model, each, found["low"], found["high"], _is_date(feature))


def _is_date(feature: Feature) -> bool:
    return feature.type.startswith(("DATE", "TIMESTAMP"))
