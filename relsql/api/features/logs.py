"""`--log`: choose the features whose logarithm is clustered."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from relsql.api.features.arrays import column_name
from relsql.api.features.named import features_named
from relsql.errors import ParameterError
from relsql.logarithm import signed_log
from relsql.query import types
from relsql.query.spec import Feature, Term
from relsql.sumprod import sql
from relsql.sumprod.sampling import prefilter
from relsql.sumprod.sampling.uniform import uniform
from relsql.sumprod.statistics import aggregates
from relsql.sumprod.weighted_join import WeightedJoin

log = logging.getLogger("relsql")

# The rule of `--log auto`, which docs/queries.md states.
_HEAVY_SKEWNESS = 2  # that of an exponential distribution
_MOST_SKEWNESS_LEFT = 2 / 3  # a logarithm that leaves more is no cure, as for a rare flag or tiny values
_CLIPPED_SHARE = 0.001  # of the values at each end, so that a few stray rows do not decide

_DRAWS = 10_000  # ten of these lie beyond each clip
_MOST_VALUES = 2_000_000  # a very wide query gets fewer draws
_ROOT_ROWS = 50_000  # of a large table are joined for the draws
_FEWEST_JOINED = 2_000  # if fewer of those are in the join, the whole table is used after all
_SEED = 0  # not the fit's, so that every seed clusters the same coordinates


def with_logs(features: Sequence[Feature], names: Collection[str]) -> tuple[Feature, ...]:
    """The features, of which those with exactly these names are logged."""
    return tuple(replace(each, log=True) if each.name in names else each for each in features)


def named(features: Sequence[Feature], given: Sequence[str]) -> set[str]:
    """The names of the features that a user asked to log."""
    chosen = [feature for name in given for feature in features_named("--log", name, features)]
    for feature in chosen:
        if not _has_logarithm(feature):
            raise ParameterError(
                f'--log takes numbers, and "{feature.name}" is {feature.type}. '
                "Leave it out of --log, or select a number that is computed from it."
            )
    return {feature.name for feature in chosen}


def skewed(join: WeightedJoin, features: Sequence[Feature]) -> set[str]:
    """The names of the numbers that are heavily skewed in a sample of the join. A notice lists them."""
    numbers = [feature for feature in features if types.is_number(feature.type)]
    columns = _sample(join, [feature.value for feature in numbers]) if numbers else []
    chosen = [each for each, column in zip(numbers, columns, strict=True) if is_skewed(column)]
    if chosen:
        log.info("--log auto takes the logarithm of %s, as heavily skewed in a sample.", _listed(chosen))
    else:
        log.info("--log auto found no heavily skewed feature in a sample.")
    return {feature.name for feature in chosen}


def is_skewed(values: np.ndarray) -> bool:
    """Whether the values are heavily skewed, and their logarithms much less so.

    >>> ranks = np.arange(1.0, 1000)
    >>> is_skewed(1e6 / ranks), is_skewed(ranks), is_skewed(1.0 * (ranks < 10))
    (True, False, False)
    """
    values = values[np.isfinite(values)]
    if not len(values):
        return False
    values = values.clip(*np.quantile(values, [_CLIPPED_SHARE, 1 - _CLIPPED_SHARE]))
    before, after = _skewness(values), _skewness(signed_log(values))
    return before > _HEAVY_SKEWNESS and after < _MOST_SKEWNESS_LEFT * before


def _skewness(values: np.ndarray) -> float:
    """The size of the third standardised moment, which is 0 for constant values."""
    if values.min() == values.max():
        return 0.0
    values = values / abs(values).max()  # so that no power overflows
    offsets = values - values.mean()
    return float(abs((offsets**3).mean()) / (offsets**2).mean() ** 1.5)


def _listed(features: Sequence[Feature]) -> str:
    """The features' names for a message. Several elements of one array are only counted."""
    by_column: dict[str, list[str]] = {}
    for feature in features:
        by_column.setdefault(column_name(feature), []).append(feature.name)
    return ", ".join(
        f'"{names[0]}"' if len(names) == 1 else f'{len(names)} elements of "{column}"'
        for column, names in by_column.items()
    )


def _has_logarithm(feature: Feature) -> bool:
    """Whether the feature is an amount: a number or a duration."""
    return types.is_number(feature.type) or feature.type == "INTERVAL"


def _sample(join: WeightedJoin, terms: Sequence[Term]) -> list[np.ndarray]:
    """The terms' values in uniform rows of the join. A large table is thinned before it is joined."""
    values = {f"v{position}": term for position, term in enumerate(terms)}
    size, tree = min(_DRAWS, _MOST_VALUES // len(terms)), join.tree
    with join.workspace.scope():
        if prefilter.applies(tree) and len(tree.members) == 1 and not tree.deferred:
            share = Term(tree.root, sql.number(_ROOT_ROWS / tree.sizes[tree.root]))
            thinned = prefilter.survivors(join, share, _SEED, terms)
            join = thinned if aggregates.count(thinned) >= _FEWEST_JOINED else join
        drawn = uniform(join, values, size, np.random.default_rng(_SEED))
    return [np.ma.filled(drawn[name], np.nan) for name in values]
