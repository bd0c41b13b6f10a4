"""Unite the parts of a table by column name, for the formats whose rows are copied into DuckDB."""

import logging
from collections.abc import Mapping, Sequence

from relsql.errors import SourceError
from relsql.names import fold
from relsql.sources.folders.file_set import Part
from relsql.sources.folders.footers import values_sql
from relsql.sources.folders.partitions import inferred_type
from relsql.sources.staging import PART, ColumnDefinition

log = logging.getLogger("relsql")


def united_names(names_by_part: Mapping[str, Sequence[str]]) -> list[str]:
    """List the names of all parts, once each whatever their case. The keys name the parts in messages.

    Parts with no name in common are surely not one table, or else have a first row that is no header.
    """
    united: dict[str, str] = {}
    first = next(iter(names_by_part))
    for part, names in names_by_part.items():
        if united and names and not any(fold(name) in united for name in names):
            raise SourceError(
                f"{part} has no column in common with {first}, so they are not parts of one table. Choose "
                "the parts with a glob, or give --csv-header-line 0 if they are CSV files with no header."
            )
        united |= {fold(name): name for name in names if fold(name) not in united}
    for part, names in names_by_part.items():
        if lacking := [united[key] for key in sorted(united.keys() - set(map(fold, names)))]:
            log.warning('%s lacks the column "%s" of other parts, so it is NULL there.', part, lacking[0])
            break
    return list(united.values())


def partition_columns(files: Sequence[Part], stored: Sequence[str]) -> list[ColumnDefinition]:
    """Define the columns that `column=value` folders give, over PART. Each hides one `stored` by its name."""
    names = {fold(name): name for file in files for name in file.folder_values}
    values = [{fold(name): value for name, value in file.folder_values.items()} for file in files]
    columns = []
    for key, name in names.items():
        outside = [file.path for file, own in zip(files, values, strict=True) if key not in own]
        if outside and key in map(fold, stored):
            raise SourceError(
                f'{outside[0]} is in no {name}= folder, though other parts take "{name}" from theirs. '
                "Move it into one, or choose the parts with a glob."
            )
        texts = [own.get(key) for own in values]
        sql_type = inferred_type(texts)
        texts = texts if sql_type == "VARCHAR" else [text or None for text in texts]
        columns.append(ColumnDefinition(name, sql_type, f"{values_sql(texts, sql_type)}[{PART} + 1]"))
    return columns
