"""Write files, and read a table back as its types and rows."""

from contextlib import closing

from relsql.sources import CsvOptions, open_source


def write(folder, files):
    """Write `{relative path: text or bytes}`, and return the folder."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def read(path, connection=None, **options):
    """The type of each column of the table at a path, or its problem if it has one, and the rows in order."""
    with closing(open_source(connection, tables={"t": path}, csv=CsvOptions(**options))) as engine:
        table = engine.catalog.lookup(["t"])
        names = ", ".join(f'"{column.name}"' for column in table.columns)
        rows = engine.rows(f"SELECT {names} FROM {table.sql} ORDER BY {table.row_id} ASC")
    return {column.name: column.problem or column.type for column in table.columns}, rows
