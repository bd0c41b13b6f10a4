"""Centres given on the command line."""

import csv
import io
from pathlib import Path
from typing import Any

import relsql
from relsql.cli.options import decoded


def from_text(text: str) -> list[float]:
    try:
        return [float(value) for value in text.split(",")]
    except ValueError:
        raise relsql.ParameterError(
            f"--center takes numbers with commas between them, not {text!r}."
        ) from None


def from_file(path: Path) -> Any:
    """A model, or a CSV of centres by column."""
    try:
        text = decoded(path.read_bytes(), path)
    except OSError as error:
        raise relsql.ParameterError(
            f"Cannot read {path}: {error.strerror}. Give a model, or a CSV of centres."
        ) from None
    if text.lstrip().startswith("{"):
        return relsql.KMeans.load(path)
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    rows = [
        [value.strip() for value in row]
        for row in csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
    ]
    lines = [(number, row) for number, row in enumerate(rows, start=1) if any(row)]
    if len(lines) < 2:
        raise relsql.ParameterError(
            f"{path} has no centres. It needs the feature names, then a line for each centre."
        )
    columns: dict[str, list[str]] = {name: [] for name in lines[0][1]}
    for number, row in lines[1:]:
        if len(row) != len(lines[0][1]):
            raise relsql.ParameterError(
                f"Line {number} of {path} has {len(row)} values, but its header has {len(lines[0][1])}."
            )
        for name, value in dict(zip(lines[0][1], row, strict=True)).items():
            columns[name].append(value)
    return columns
