"""Write and read the model file, which is JSON. docs/model.md describes the format.

Every field is checked as it is read. The checks raise ValueError, and `load` reports that as a damaged file.
"""

import json
import math
import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict
from itertools import zip_longest
from pathlib import Path
from typing import Any, get_args

import numpy as np

from relsql.errors import ModelError
from relsql.files import atomic_output
from relsql.model.model import Input, InputKind, Model, Score, feature_names

FORMAT_VERSION = 1
_MOST_CHARACTERS_SHOWN = 40  # of a bad value, so that the error message stays one line


def to_json(model: Model) -> dict[str, Any]:
    """Return the contents of the model file, as dicts, lists and plain values."""
    return {
        "format_version": FORMAT_VERSION,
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
        **({} if model.join_rows_stderr is None else {"join_rows_stderr": model.join_rows_stderr}),
        "scaling": {"mean": model.mean.tolist(), "std": model.std.tolist()},
        "inputs": [asdict(each) | {"categories": list(each.categories)} for each in model.inputs],
        "scores": [asdict(score) for score in model.scores],
        "parameters": model.parameters,
    }


def save(model: Model, path: str | os.PathLike[str], protected: Iterable[Path] = ()) -> None:
    """Write the model file whole or not at all, refusing to overwrite any of the `protected` source files."""
    with atomic_output(path, protected) as partial, partial.open("w", encoding="utf-8") as file:
        file.write(json.dumps(to_json(model), indent=2, allow_nan=False) + "\n")
        file.flush()
        os.fsync(file.fileno())


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model file. Raise ModelError if it is unreadable, damaged, or from a newer relsql."""
    try:
        # Given bytes, json.loads detects UTF-16 and a byte order mark, which some editors write.
        document = json.loads(Path(path).read_bytes(), object_pairs_hook=_without_repeats)
        version = _whole(document, "format_version")
        if version > FORMAT_VERSION:
            raise ModelError(
                f"{path} has format version {version}, newer than this relsql reads. Upgrade relsql."
            )
        if version < 1:
            raise ValueError(f"there is no format version {version}")
        return _from_json(document)
    except OSError as error:
        raise ModelError(
            f"Cannot read the model {path}: {error.strerror}. Save one with cluster --output."
        ) from None
    except (ValueError, OverflowError, RecursionError) as error:
        raise ModelError(
            f"{path} is damaged, or not a relsql model: {error}. Fit and save it again."
        ) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a JSON object, refusing a repeated key. Python would silently keep the last of its values."""
    _check_distinct("the key", (key for key, _ in pairs))
    return dict(pairs)


def _check_distinct(what: str, values: Iterable[str | None]) -> None:
    for value, times in Counter(values).items():
        if times > 1:
            raise ValueError(f"{what} {_shown(value)} appears {times} times")


def _from_json(document: dict[str, Any]) -> Model:
    inputs = tuple(_input(each) for each in _typed(document, "inputs", list))
    features = feature_names(inputs)
    for listed, expected in zip_longest(_typed(document, "features", list), features):
        if listed != expected:
            raise ValueError(f'"features" has {_shown(listed)} where "inputs" gives {_shown(expected)}')
    k, scaling = len(_typed(document, "centers", list)), _typed(document, "scaling", dict)
    _check_distinct("the input", (each.name for each in inputs))
    return Model(
        query=_typed(document, "query", str),
        dialect=_typed(document, "dialect", str),
        seed=_whole(document, "seed"),
        inputs=inputs,
        centers=_numbers(document, "centers", k, len(features)),
        mean=_numbers(scaling, "mean", len(features)),
        std=_deviations(scaling, inputs),
        sizes=_numbers(document, "sizes", k),
        sizes_stderr=_numbers(document, "sizes_stderr", k),
        inertia=_number(document, "inertia"),
        inertia_stderr=_number(document, "inertia_stderr"),
        join_rows=_whole(document, "join_rows"),
        dropped_rows=_whole(document, "dropped_rows"),
        join_rows_exact=_typed(document, "join_rows_exact", bool),
        join_rows_stderr=_optional_number(document, "join_rows_stderr")
        if "join_rows_stderr" in document
        else None,
        scores=tuple(_score(each) for each in _typed(document, "scores", list)),
        parameters=_parameters(_typed(document, "parameters", dict)),
    )


def _deviations(scaling: dict[str, Any], inputs: tuple[Input, ...]) -> np.ndarray:
    """Read the divisor of each coordinate, which must be positive, and must be 1 for a category."""
    owners = [each for each in inputs for _ in each.features]
    std = _numbers(scaling, "std", len(owners))
    for each, value in zip(owners, std, strict=True):
        if value <= 0 or (each.categories and value != 1):
            wanted = "1, since categories are not scaled" if each.categories else "positive"
            raise ValueError(f'"std" of {each.name} is {value:g}, but must be {wanted}')
    return std


def _input(document: Any) -> Input:
    kind, categories = _typed(document, "kind", str), _typed(document, "categories", list)
    if kind not in get_args(InputKind):
        raise ValueError(f'there is no input of kind "{kind}"')
    if (kind == "category") != bool(categories):
        raise ValueError(f'an input of kind "{kind}" has {len(categories)} categories')
    for category in categories:
        _typed({"categories": category}, "categories", str | None)
    _check_distinct("the category", categories)
    if categories and document.get("fill") is not None:
        raise ValueError('a category cannot have a "fill"')
    return Input(_typed(document, "name", str), kind, tuple(categories), _optional_number(document, "fill"))


def _score(document: Any) -> Score:
    return Score(
        inertia=_number(document, "inertia"),
        inertia_stderr=_number(document, "inertia_stderr"),
        silhouette=_optional_number(document, "silhouette"),
        davies_bouldin=_optional_number(document, "davies_bouldin"),
        k=_whole(document, "k"),
    )


def _parameters(document: dict[str, Any]) -> dict[str, Any]:
    """Read `KMeans`'s parameters, turning back into integers any that another tool rewrote as floats."""
    for name in _typed({"ids": document.get("ids")}, "ids", list | None) or ():
        _typed({"ids": name}, "ids", str)
    for key in ("weight", "per"):
        _typed({key: document.get(key)}, key, str | None)
    return {key: int(v) if isinstance(v, float) and v.is_integer() else v for key, v in document.items()}


def _typed(document: Any, key: str, kind: Any) -> Any:
    """Return `document[key]`, which must exist and be of the type `kind`. A bool is not a number here."""
    if not isinstance(document, dict) or key not in document:
        raise ValueError(f'"{key}" is missing')
    value = document[key]
    if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
        raise ValueError(f'"{key}" holds {_shown(value)}, which has the wrong type')
    return value


def _shown(value: Any) -> str:
    """Format a value as JSON for an error message, cut short if it is long."""
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _MOST_CHARACTERS_SHOWN else f"{text[:_MOST_CHARACTERS_SHOWN]}..."


def _whole(document: Any, key: str) -> int:
    """Read a non-negative integer. A whole float will do, since some tools write a large count as 1e+30."""
    value = _typed(document, key, int | float)
    if value < 0 or value % 1:
        raise ValueError(f'"{key}" holds {_shown(value)}, which is not a whole number from 0')
    return int(value)


def _number(document: Any, key: str) -> float:
    """Read a finite number."""
    value = float(_typed(document, key, int | float))
    if not math.isfinite(value):
        raise ValueError(f'"{key}" holds {_shown(value)}, which is not finite')
    return value


def _optional_number(document: Any, key: str) -> float | None:
    """Read a finite number, or None for JSON's null."""
    return None if _typed(document, key, int | float | None) is None else _number(document, key)


def _numbers(document: Any, key: str, *shape: int) -> np.ndarray:
    """Read nested lists of finite numbers as an array, which must have the given shape."""
    values = np.array(_typed(document, key, list), dtype=object)
    if values.shape != shape or not values.size:
        raise ValueError(f'"{key}" must hold {" by ".join(map(str, shape))} numbers')
    return np.array([_number({key: value}, key) for value in values.flat]).reshape(shape)
