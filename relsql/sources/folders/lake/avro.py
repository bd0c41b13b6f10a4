"""Read the Avro files in which Iceberg lists a table's files, where no library for that is installed.

The format is that of the Avro specification's "Object Container Files".
"""

import datetime as dt
import json
import struct
import uuid
import zlib
from collections.abc import Callable, Iterator
from decimal import Decimal
from io import BytesIO
from pathlib import Path
from typing import Any

_HEADER = {"type": "map", "values": "bytes"}
_MARKER_BYTES = 16  # of the marker that follows the header and each block
_CODECS: dict[str, Callable[[bytes], bytes]] = {
    "null": bytes,
    "deflate": lambda block: zlib.decompress(block, -zlib.MAX_WBITS),
}
_EPOCH = dt.datetime(1970, 1, 1)


class UnknownEncoding(Exception):
    """An Avro file is valid, but has a compression or a logical type that is not read here."""


def records(path: Path) -> Iterator[dict[str, Any]]:
    """Yield the records of an Avro file. Raises `ValueError` if the file is damaged."""
    contents = path.read_bytes()
    file = _Decoder(contents)
    if file.take(4) != b"Obj\x01":
        raise ValueError(f"{path.name} is not an Avro file")
    header, marker = file.value(_HEADER), file.take(_MARKER_BYTES)
    schema, codec = json.loads(header["avro.schema"]), header.get("avro.codec", b"null").decode()
    if codec not in _CODECS:
        raise UnknownEncoding(codec)
    while file.tell() < len(contents):
        count, block = file.integer(), file.value("bytes")
        if file.take(_MARKER_BYTES) != marker:
            raise ValueError(f"{path.name} is damaged")
        decoder = _Decoder(_CODECS[codec](block))
        yield from (decoder.value(schema) for _ in range(count))


class _Decoder(BytesIO):
    """A stream of values in Avro's binary encoding."""

    def take(self, size: int) -> bytes:
        taken = self.read(size)
        if len(taken) != size:
            raise ValueError("an Avro file is cut short")
        return taken

    def integer(self) -> int:
        """Read an int or a long: seven bits to a byte, lowest first, with the sign in the lowest bit."""
        number, shift, byte = 0, 0, 0x80
        while byte & 0x80:
            (byte,) = self.take(1)
            number |= (byte & 0x7F) << shift
            shift += 7
        return (number >> 1) ^ -(number & 1)

    def value(self, schema: Any) -> Any:
        if isinstance(schema, list):  # a union
            return self.value(schema[self.integer()])
        if isinstance(schema, str):
            schema = {"type": schema}
        return _logical(self._stored(schema), schema)

    def _stored(self, schema: dict[str, Any]) -> Any:
        match schema["type"]:
            case "null":
                return None
            case "boolean":
                return self.take(1) != b"\0"
            case "int" | "long":
                return self.integer()
            case "float":
                return struct.unpack("<f", self.take(4))[0]
            case "double":
                return struct.unpack("<d", self.take(8))[0]
            case "bytes":
                return self.take(self.integer())
            case "string":
                return self.take(self.integer()).decode()
            case "fixed":
                return self.take(schema["size"])
            case "record":
                return {field["name"]: self.value(field["type"]) for field in schema["fields"]}
            case "array":
                return [self.value(schema["items"]) for _ in self._items()]
            case "map":
                return {self.value("string"): self.value(schema["values"]) for _ in self._items()}
        raise UnknownEncoding(schema["type"])

    def _items(self) -> Iterator[int]:
        """Yield once for each item of an array or a map. Items come in blocks, which start with a count."""
        while count := self.integer():
            if count < 0:
                self.integer()  # the block's size in bytes
            yield from range(abs(count))


def _logical(stored: Any, schema: dict[str, Any]) -> Any:
    """Turn a stored number or bytes into the date, time, decimal or UUID that the schema says it means."""
    match schema.get("logicalType"):
        case None | "map":
            return stored
        case "date":
            return _EPOCH.date() + dt.timedelta(days=stored)
        case "time-micros":
            return (_EPOCH + dt.timedelta(microseconds=stored)).time()
        case "timestamp-micros":
            zone = dt.UTC if schema.get("adjust-to-utc") else None
            return _EPOCH.replace(tzinfo=zone) + dt.timedelta(microseconds=stored)
        case "decimal":
            return Decimal(f"{int.from_bytes(stored, signed=True)}e-{schema.get('scale', 0)}")
        case "uuid":
            return uuid.UUID(bytes=stored) if isinstance(stored, bytes) else stored
    raise UnknownEncoding(schema["logicalType"])
