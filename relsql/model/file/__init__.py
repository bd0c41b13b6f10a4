"""Write and read the model file, which is JSON. docs/model.md describes the format.

Every field is checked as it is read. The checks raise ValueError, and `load` reports that as a damaged file.
"""

import json
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from itertools import zip_longest
from pathlib import Path
from typing import Any, get_args

from relsql import files, limits
from relsql.errors import ModelError
from relsql.model.file import consistency
from relsql.model.file.fields import (
    check_distinct,
    number,
    numbers,
    optional_number,
    shown,
    typed,
    whole,
    without_repeats,
)
from relsql.model.model import Element, Input, InputKind, Model, Score, by_column, feature_names

FORMAT_VERSION = 2
"""The newest version. A model is written in the oldest one that can express it."""
_DEFAULTS = {
    "csv": None,
    "join_rows_stderr": None,
    "distance": "euclidean",
    "trim_distance": None,
    "iterations": 0,
}
"""The keys that are left out when they have these values."""


def to_json(model: Model) -> dict[str, Any]:
    """Return the contents of the model file, as dicts, lists and plain values."""
    std = [None if math.isinf(value) else value for value in model.std.tolist()]
    return {
        "format_version": 2 if _beyond_version_1(model) else 1,
        "query": str(model.query),
        "dialect": model.dialect,
        "seed": model.seed,
        "features": model.features,
        "centers": model.centers.tolist(),
        "sizes": model.sizes.tolist(),
        "sizes_stderr": model.sizes_stderr.tolist(),
        "inertia": model.inertia,
        "inertia_stderr": model.inertia_stderr,
        "join_rows": model.join_rows,
        "dropped_rows": model.dropped_rows,
        "join_rows_exact": model.join_rows_exact,
        **{key: getattr(model, key) for key, usual in _DEFAULTS.items() if getattr(model, key) != usual},
        "scaling": {"mean": model.mean.tolist(), "std": std},
        "inputs": [_column_json(group) for group in by_column(model.inputs)],
        "scores": [asdict(score) for score in model.scores],
        "parameters": model.parameters,
    }


def save(model: Model, path: files.Location, protected: Iterable[Path] = ()) -> None:
    """Write the model file whole or not at all, refusing to overwrite any of the `protected` source files."""
    with files.atomic_output(path, protected) as partial, partial.open("w", encoding="utf-8") as file:
        file.write(_laid_out(to_json(model)) + "\n")
        file.flush()
        os.fsync(file.fileno())


def load(path: files.Location) -> Model:
    """Read a model file. Raise ModelError if it is unreadable, damaged, or from a newer relsql."""
    label = files.shown(path)
    try:
        # Given bytes, json.loads detects UTF-16 and a byte order mark, which some editors write.
        document = json.loads(files.read_file(path), object_pairs_hook=without_repeats)
        version = whole(document, "format_version")
        if version > FORMAT_VERSION:
            raise ModelError(
                f"{label} has format version {version}, newer than this relsql reads. Upgrade relsql."
            )
        if version < 1:
            raise ValueError(f"there is no format version {version}")
        return _from_json(document)
    except OSError as error:
        raise ModelError(
            f"Cannot read the model {label}: {error.strerror}. Save one with cluster --output."
        ) from None
    except (ValueError, OverflowError, RecursionError) as error:
        raise ModelError(
            f"{label} is damaged, or not a relsql model: {error}. Fit and save it again."
        ) from None


def _from_json(document: dict[str, Any]) -> Model:
    columns = [_column(each) for each in typed(document, "inputs", list)]
    inputs = tuple(each for column in columns for each in column)
    features = feature_names(inputs)
    for listed, expected in zip_longest(typed(document, "features", list), features):
        if listed != expected:
            raise ValueError(f'"features" has {shown(listed)} where "inputs" gives {shown(expected)}')
    k, scaling = len(typed(document, "centers", list)), typed(document, "scaling", dict)
    check_distinct("the input", (column[0].column for column in columns))
    check_distinct("the input", (each.name for each in inputs))
    document = _DEFAULTS | document
    model = Model(
        query=typed(document, "query", str),
        dialect=typed(document, "dialect", str),
        seed=whole(document, "seed"),
        inputs=inputs,
        centers=numbers(document, "centers", k, len(features)),
        mean=numbers(scaling, "mean", len(features)),
        std=numbers(scaling, "std", len(features), null=math.inf),
        sizes=numbers(document, "sizes", k),
        sizes_stderr=numbers(document, "sizes_stderr", k),
        inertia=number(document, "inertia"),
        inertia_stderr=number(document, "inertia_stderr"),
        join_rows=whole(document, "join_rows"),
        dropped_rows=whole(document, "dropped_rows"),
        join_rows_exact=typed(document, "join_rows_exact", bool),
        join_rows_stderr=optional_number(document, "join_rows_stderr"),
        scores=tuple(_score(each) for each in typed(document, "scores", list)),
        parameters=consistency.read_parameters(typed(document, "parameters", dict)),
        distance=typed(document, "distance", str),
        trim_distance=optional_number(document, "trim_distance"),
        iterations=whole(document, "iterations"),
        csv=consistency.read_csv_options(typed(document, "csv", dict | None)),
    )
    consistency.check_distances(model)
    if whole(document, "format_version") == 1 and (reason := _beyond_version_1(model)):
        raise ValueError(f'{reason}, which needs "format_version" 2')
    consistency.check_parameters(model)
    return model


def _beyond_version_1(model: Model) -> str | None:
    """Say what a reader of version 1 would refuse or score wrongly, if anything."""
    if model.distance != "euclidean":
        return f'"distance" is {model.distance}'
    for each, span in model.spans():
        std = model.std[span.start]
        if each.element:
            return f"{each.column} is an array"
        if each.log:
            return f'{each.name} has "log"'
        if math.isinf(std):
            return f'"std" of {each.name} is null'
        if each.categories and std != 1:
            return f'"std" of {each.name} is {std:g}, but categories are not scaled without a feature weight'
    return None


def _column_json(inputs: Sequence[Input]) -> dict[str, Any]:
    """Describe one of the query's columns. An array has one `fill` or `log`, or one for each element."""

    def shared(values: list[Any]) -> Any:
        return values[0] if len(set(values)) == 1 else values

    first, log = inputs[0], shared([each.log for each in inputs])
    return {
        "name": first.column,
        "kind": first.kind,
        "categories": list(first.categories),
        "fill": shared([each.fill for each in inputs]),
        **({"log": log} if log else {}),
        **({"length": len(inputs)} if first.element else {}),
    }


def _laid_out(value: Any, margin: str = "") -> str:
    """Write JSON with a line for each key, and with a list of plain values, such as a centre, on one line."""
    inner = f"{margin}  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_laid_out(each, inner)}" for key, each in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{margin}}}"
    if isinstance(value, list) and any(isinstance(each, list | dict) for each in value):
        return "[\n" + ",\n".join(inner + _laid_out(each, inner) for each in value) + f"\n{margin}]"
    return json.dumps(value, allow_nan=False)


def _column(document: Any) -> list[Input]:
    """Read one of the query's columns, as one input or as an input for each element of an array."""
    name, kind = typed(document, "name", str), typed(document, "kind", str)
    categories, document = typed(document, "categories", list), {"log": False} | document
    if kind not in get_args(InputKind):
        raise ValueError(f'there is no input of kind "{kind}"')
    if (kind == "category") != bool(categories):
        raise ValueError(f'an input of kind "{kind}" has {len(categories)} categories')
    for category in categories:
        typed({"categories": category}, "categories", str | None)
    check_distinct("the category", categories)
    for key in ("fill", "log", "length"):
        if categories and document.get(key) is not None and document[key] is not False:
            raise ValueError(f'a category cannot have a "{key}"')
    if "length" not in document:
        fill, log = optional_number(document, "fill"), typed(document, "log", bool)
        return [Input(name, kind, tuple(categories), fill, log)]
    length = whole(document, "length")
    if not 1 <= length <= limits.FEATURES:
        raise ValueError(f'"length" of {name} is {length:,}, but must be from 1 to {limits.FEATURES:,}')
    elements = [Element(name, position + 1, length) for position in range(length)]
    fills = [optional_number({"fill": each}, "fill") for each in _for_each_element(document, "fill", length)]
    logs = [typed({"log": each}, "log", bool) for each in _for_each_element(document, "log", length)]
    return [
        Input(element.name, kind, (), fill, log, element)
        for element, fill, log in zip(elements, fills, logs, strict=True)
    ]


def _for_each_element(document: dict[str, Any], key: str, length: int) -> list[Any]:
    """Read a list with a value for each of an array's elements, or one value that they share."""
    value = typed(document, key, object)
    if isinstance(value, list) and len(value) != length:
        raise ValueError(f'"{key}" of {document["name"]} has {len(value)} values for {length} elements')
    return value if isinstance(value, list) else [value] * length


def _score(document: Any) -> Score:
    return Score(
        inertia=number(document, "inertia"),
        inertia_stderr=number(document, "inertia_stderr"),
        silhouette=optional_number(document, "silhouette"),
        davies_bouldin=optional_number(document, "davies_bouldin"),
        k=whole(document, "k"),
    )
