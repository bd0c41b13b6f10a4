"""Check that the parts of a model file agree with one another. A fault raises ValueError."""

import math
from typing import Any

import numpy as np

from relsql.model.file.fields import number, shown, typed, whole
from relsql.model.model import Input, Model
from relsql.names import matching


def read_parameters(document: dict[str, Any]) -> dict[str, Any]:
    """Read `KMeans`'s parameters, turning back into integers any that another tool rewrote as floats."""
    given = {key: value for key, value in document.items() if value is not None}
    for key in ("ids", "log"):
        if key in given and (key, given[key]) != ("log", "auto"):
            for name in typed(given, key, list):
                typed({key: name}, key, str)
    for key in given.keys() & {"weight", "per"}:
        typed(given, key, str)
    for weight in typed(given, "feature_weights", dict).values() if "feature_weights" in given else ():
        if number({"feature_weights": weight}, "feature_weights") < 0:
            raise ValueError(f'"feature_weights" holds {shown(weight)}, which is negative')
    if "trim" in document and not 0 <= number(document, "trim") < 0.5:
        raise ValueError(f'"trim" holds {shown(document["trim"])}, which is not a share from 0 to below 0.5')
    if "n_init" in document and whole(document, "n_init") < 1:
        raise ValueError('"n_init" holds 0, but must be at least 1')
    whole_floats = {key: int(v) for key, v in given.items() if isinstance(v, float) and v.is_integer()}
    return document | whole_floats | ({"trim": float(document["trim"])} if "trim" in document else {})


def read_csv_options(document: dict[str, Any] | None) -> dict[str, Any] | None:
    """Read the options for CSV files, ignoring any that this relsql does not have."""
    given = {key: value for key, value in (document or {}).items() if value is not None}
    options: dict[str, Any] = {}
    for key in given:
        if key in ("encoding", "delimiter", "decimal", "date_format"):
            options[key] = typed(given, key, str)
        elif key in ("null_values", "text_columns"):
            options[key] = [typed({key: each}, key, str) for each in typed(given, key, list)]
        elif key == "header_line":
            options[key] = whole(given, key)
    return options or None


def check_distances(model: Model) -> None:
    """Refuse a scaling or a kind of distance with which rows cannot be scored."""
    if model.distance not in ("euclidean", "cosine"):
        raise ValueError(f'there is no "distance" called {shown(model.distance)}')
    for each, span in model.spans():
        if (least := model.std[span].min()) <= 0:
            raise ValueError(f'"std" of {each.name} is {least:g}, but must be positive')
        if least != model.std[span].max():
            raise ValueError(f'"std" differs within {each.name}, but categories are not scaled one by one')
    if np.isinf(model.std).all():
        raise ValueError('every "std" is null, so no feature counts')
    if model.trim_distance is not None and model.trim_distance < 0:
        raise ValueError(f'"trim_distance" holds {model.trim_distance:g}, which is negative')
    if model.distance == "cosine":
        if model.mean.any():
            raise ValueError('"mean" must be 0 under the cosine distance')
        if not model.centers[:, np.isfinite(model.std)].any(axis=1).all():
            raise ValueError('one of the "centers" is all zeros, which has no direction')


def check_parameters(model: Model) -> None:
    """Refuse `parameters` that say otherwise than the keys that scoring reads, as after an edit of one."""
    parameters = model.parameters
    if (distance := parameters.get("distance", model.distance)) != model.distance:
        raise ValueError(
            f'"distance" is {shown(distance)} in "parameters", but the model is {model.distance}'
        )
    if model.trim_distance is not None and parameters.get("trim") == 0:
        raise ValueError('there is a "trim_distance", but "trim" is 0')
    if (log := parameters.get("log", "auto")) != "auto":
        logged = {each.name for name in log or () for each in _named(model, "log", name)}
        for each in model.inputs:
            if each.log != (each.name in logged):
                raise ValueError(f'"parameters" and "inputs" disagree on the "log" of {each.name}')
    if "feature_weights" in parameters:
        weights: dict[str, list[float]] = {}
        for name, weight in (parameters["feature_weights"] or {}).items():
            for each in _named(model, "feature_weights", name):
                weights.setdefault(each.name, []).append(weight)
        for each, span in model.spans():
            # A number's `std` includes its deviation, so it shows only whether the weight is 0.
            applied, given = 1 / model.std[span.start], weights.get(each.name, [1])
            agrees = math.isclose(applied, given[-1]) if each.categories else applied > 0 or 0 in given
            if not agrees or (applied > 0 and not any(given)):
                raise ValueError(f'"feature_weights" and "std" disagree on the weight of {each.name}')


def _named(model: Model, key: str, name: str) -> list[Input]:
    """Return the inputs that a name in the parameter `key` means: a column, or one element of an array."""
    names = matching(name, {known for each in model.inputs for known in (each.column, each.name)})
    if not names:
        raise ValueError(f'"{key}" names {shown(name)}, which is not among the "inputs"')
    return [each for each in model.inputs if each.column in names or each.name in names]
