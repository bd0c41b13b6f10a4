"""The model file: JSON, checked as it is read. docs/model.md describes the format."""

import json
import math
import os
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any, get_args

import numpy as np

from relsql.errors import ModelError
from relsql.files import atomic_output
from relsql.model.model import Input, InputKind, Model, Score

FORMAT_VERSION = 1


def to_json(model: Model) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "query": model.query,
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
        "scaling": {"mean": model.mean.tolist(), "std": model.std.tolist()},
        "inputs": [asdict(each) | {"categories": list(each.categories)} for each in model.inputs],
        "scores": [asdict(score) for score in model.scores],
        "parameters": model.parameters,
    }


def save(model: Model, path: str | os.PathLike[str], protected: Iterable[Path] = ()) -> None:
    with atomic_output(path, protected) as partial, partial.open("w", encoding="utf-8") as file:
        file.write(json.dumps(to_json(model), indent=2, allow_nan=False) + "\n")
        file.flush()
        os.fsync(file.fileno())


def load(path: str | os.PathLike[str]) -> Model:
    try:
        document = json.loads(Path(path).read_bytes())  # from bytes, JSON's own rules find UTF-16 and a BOM
        version = _typed(document, "format_version", int)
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


def _from_json(document: dict[str, Any]) -> Model:
    inputs = tuple(_input(each) for each in _typed(document, "inputs", list))
    features = [name for each in inputs for name in each.features]
    if not features or features != _typed(document, "features", list):
        raise ValueError('"features" does not match "inputs"')
    k, scaling = len(_typed(document, "centers", list)), _typed(document, "scaling", dict)
    std = _numbers(scaling, "std", len(features))
    if (std <= 0).any():
        raise ValueError('"std" must be positive')
    return Model(
        query=_typed(document, "query", str),
        dialect=_typed(document, "dialect", str),
        seed=_typed(document, "seed", int),
        inputs=inputs,
        centers=_numbers(document, "centers", k, len(features)),
        mean=_numbers(scaling, "mean", len(features)),
        std=std,
        sizes=_numbers(document, "sizes", k),
        sizes_stderr=_numbers(document, "sizes_stderr", k),
        inertia=_number(document, "inertia"),
        inertia_stderr=_number(document, "inertia_stderr"),
        join_rows=_typed(document, "join_rows", int),
        dropped_rows=_typed(document, "dropped_rows", int),
        join_rows_exact=_typed(document, "join_rows_exact", bool),
        scores=tuple(_score(each) for each in _typed(document, "scores", list)),
        parameters=_parameters(_typed(document, "parameters", dict)),
    )


def _input(document: Any) -> Input:
    kind, categories = _typed(document, "kind", str), _typed(document, "categories", list)
    if kind not in get_args(InputKind) or (kind == "category") != bool(categories):
        raise ValueError(f'an input of kind "{kind}" has {len(categories)} categories')
    if not all(isinstance(value, str | None) for value in categories) or len(set(categories)) < len(
        categories
    ):
        raise ValueError('"categories" must be distinct texts')
    return Input(_typed(document, "name", str), kind, tuple(categories), _optional(document, "fill"))


def _score(document: Any) -> Score:
    required = [_number(document, key) for key in ("inertia", "inertia_stderr")]
    optional = [_optional(document, key) for key in ("silhouette", "davies_bouldin")]
    return Score(_typed(document, "k", int), required[0], required[1], optional[0], optional[1])


def _parameters(document: dict[str, Any]) -> dict[str, Any]:
    for key in ("weight", "per"):
        _typed({key: document.get(key)}, key, str | None)
    return document


def _typed(document: Any, key: str, kind: Any) -> Any:
    if not isinstance(document, dict) or key not in document:
        raise ValueError(f'"{key}" is missing')
    if not isinstance(document[key], kind) or (isinstance(document[key], bool) and kind is not bool):
        raise ValueError(f'"{key}" has the wrong type')
    return document[key]


def _number(document: Any, key: str) -> float:
    if not math.isfinite(value := float(_typed(document, key, int | float))):
        raise ValueError(f'"{key}" is not finite')
    return value


def _optional(document: Any, key: str) -> float | None:
    return None if _typed(document, key, int | float | None) is None else _number(document, key)


def _numbers(document: Any, key: str, *shape: int) -> np.ndarray:
    values = np.array(_typed(document, key, list), dtype=object)
    if values.shape != shape or not values.size:
        raise ValueError(f'"{key}" must hold {" by ".join(map(str, shape))} numbers')
    return np.array([_number({key: value}, key) for value in values.flat]).reshape(shape)
