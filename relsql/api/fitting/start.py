"""`--init`: start a fit from an earlier model, or from given centres."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from relsql.api import checks
from relsql.api.features.space import FeatureSpace
from relsql.api.parameters import FitRequest
from relsql.api.session import Session
from relsql.errors import ModelError, ParameterError, short_list
from relsql.model.model import Input, Model
from relsql.names import matching, pair_names
from relsql.points import unit


def inherited(session: Session, request: FitRequest) -> FitRequest:
    """Add what an earlier model decided about the columns that the query still selects.

    A refit that names no ids has that model's. If both leave the logarithms to "auto", the earlier choice
    stands, since another would change what the clusters mean.
    """
    earlier, options = request.init, request.options
    if not isinstance(earlier, Model):
        return request
    columns = [feature.name for feature in session.features]
    if not options.ids:
        ids = earlier.parameters.get("ids") or ()
        options = replace(options, ids=tuple(name for name in ids if matching(name, columns)))
    if options.log == earlier.parameters.get("log") == "auto":
        logged = [each.name for each in earlier.inputs if each.log and matching(each.column, columns)]
        options = replace(options, log=tuple(logged))
    return replace(request, options=options)


def initial_centres(request: FitRequest, space: FeatureSpace) -> np.ndarray | None:
    """Return the centres of `init` as scaled points, or None if the fit is to choose its own start."""
    init = request.init
    if init is None:
        return None
    given = _align_centres(init, space.inputs) if isinstance(init, Model) else init
    centres = space.embed(checks.centres(given, space.features))
    if list(request.ks) != [len(centres)]:
        raise ParameterError(f"--init has {len(centres)} centres, so k must be {len(centres)} too.")
    if request.settings.spherical:
        for number in np.flatnonzero(~(centres * space.population.correction).any(axis=1)):
            raise ParameterError(
                f"Centre {number} of --init is all zeros, so it has no direction for --distance cosine. "
                "Give another centre, or fit afresh."
            )
    elif isinstance(init, Model) and init.distance == "cosine":
        # Those centres are only directions. At equal lengths they divide the rows by direction, as before.
        zero = space.population.embed(np.zeros(centres.shape[1]))
        return zero + unit(centres - zero)
    return centres


def _align_centres(model: Model, inputs: Sequence[Input]) -> np.ndarray:
    """Rearrange an earlier model's centres for the current query's columns and categories.

    A category that the model never saw gets the coordinate 0, and one that has vanished is left out.
    """
    old = {each.name: each for each in model.inputs}
    old_name = pair_names([each.name for each in inputs], list(old))
    differing = set(old) - set(old_name.values())
    for each in inputs:
        if each.name not in old_name or bool(each.categories) != bool(old[old_name[each.name]].categories):
            differing.add(each.name)
    if differing:
        raise ModelError(
            f"The query and the model in --init differ in {short_list(sorted(differing))}. "
            "Fit afresh, or use the model's query."
        )
    old_keys = [(each.name, category) for each in model.inputs for category in each.categories or [None]]
    new_keys = [(old_name[each.name], category) for each in inputs for category in each.categories or [None]]
    coordinates = dict(zip(old_keys, model.centers.T, strict=True))
    unseen = np.zeros(len(model.centers))
    return np.column_stack([coordinates.get(key, unseen) for key in new_keys])
