"""Find the features that `--log` and `--feature-weight` name."""

from collections.abc import Mapping, Sequence

from relsql.api.features.arrays import column_name
from relsql.api.features.ids import column_named
from relsql.errors import ParameterError, suggestion
from relsql.query.spec import Feature


def features_named(option: str, name: str, features: Sequence[Feature]) -> list[Feature]:
    """The feature that a user's name stands for, or all the elements of the array that it names."""
    by_name: dict[str, list[Feature]] = {}
    for feature in features:
        by_name.setdefault(column_name(feature), []).append(feature)
    columns = list(by_name)
    by_name |= {feature.name: [feature] for feature in features}
    if (found := column_named(name, list(by_name))) is None:
        raise ParameterError(
            f'{option} takes columns that are clustered, and "{name}" is not one. {suggestion(name, columns)}'
        )
    return by_name[found]


def feature_weights(given: Mapping[str, float], features: Sequence[Feature]) -> dict[str, float]:
    """Each feature's weight, which is 1 unless given. An element's own weight replaces its array's."""
    weights = dict.fromkeys((feature.name for feature in features), 1.0)
    spellings: dict[tuple[str, ...], str] = {}
    for name, weight in given.items():
        named = tuple(each.name for each in features_named("--feature-weight", name, features))
        if given[earlier := spellings.setdefault(named, name)] != weight:
            raise ParameterError(f'"{earlier}" and "{name}" are one column, with two weights. Give it one.')
    for named in sorted(spellings, key=len, reverse=True):
        weights |= dict.fromkeys(named, given[spellings[named]])
    if not any(weights.values()):
        raise ParameterError("Every feature has weight 0, so there is nothing to cluster. Raise a weight.")
    return weights
