"""A blob as a file of fixed length."""

from __future__ import annotations

import operator
import os
from typing import TYPE_CHECKING, Any, overload

from . import _native
from ._values import bytes_of

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

    from ._live import LiveMethods

_LARGEST_OFFSET = 2**31 - 1


def _contents(data: object) -> bytes:
    contents = bytes_of(data)
    if contents is None:
        raise TypeError(f"a bytes-like object is required, not {type(data).__name__!r}")
    return contents


class Blob:
    """What ``Connection.blobopen`` gives."""

    __module__ = "ariel"
    __iter__ = None

    _connection: LiveMethods
    _handle: _native.BlobHandle
    _offset: int

    def __init__(self) -> None:
        raise TypeError("cannot create 'ariel.Blob' instances")

    @classmethod
    def _over(cls, connection: LiveMethods, handle: _native.BlobHandle) -> Blob:
        blob = object.__new__(cls)
        blob._connection = connection
        blob._handle = handle
        blob._offset = 0
        return blob

    def __len__(self) -> int:
        self._connection._check()
        return self._handle.size()

    def close(self) -> None:
        self._connection._check()
        self._handle.close()
        self._connection._refresh_live_queries()

    def __enter__(self) -> Blob:
        len(self)
        return self

    def __exit__(self, *exception: object) -> None:
        len(self)
        self.close()

    def tell(self) -> int:
        len(self)
        return self._offset

    def seek(self, offset: int, origin: int = os.SEEK_SET, /) -> None:
        starts = {os.SEEK_SET: 0, os.SEEK_CUR: self._offset, os.SEEK_END: len(self)}
        if origin not in starts:
            raise ValueError("'origin' should be os.SEEK_SET, os.SEEK_CUR, or os.SEEK_END")
        offset = starts[origin] + operator.index(offset)
        if offset > _LARGEST_OFFSET:
            raise OverflowError("seek offset results in overflow")
        if not 0 <= offset <= len(self):
            raise ValueError("offset out of blob range")
        self._offset = offset

    def read(self, length: int = -1, /) -> bytes:
        left = len(self) - self._offset
        data = self._handle.read(self._offset, left if length < 0 else min(length, left))
        self._offset += len(data)
        return data

    def write(self, data: ReadableBuffer, /) -> None:
        contents = _contents(data)
        if len(contents) > len(self) - self._offset:
            raise ValueError("data longer than blob length")
        self._handle.write(self._offset, contents)
        self._offset += len(contents)

    def _position(self, key: Any) -> int:
        size = len(self)
        if not hasattr(key, "__index__"):
            raise TypeError("Blob indices must be integers")
        index = operator.index(key)
        if abs(index) >= 2**63:
            raise IndexError("cannot fit 'int' into an index-sized integer")
        if not -size <= index < size:
            raise IndexError("Blob index out of range")
        return index % size

    def _span(self, positions: range) -> tuple[int, bytearray]:
        """The stretch that holds these positions, and where it starts."""
        start = min(positions[0], positions[-1])
        length = abs(positions[-1] - positions[0]) + 1
        return start, bytearray(self._handle.read(start, length))

    @overload
    def __getitem__(self, key: int) -> int: ...
    @overload
    def __getitem__(self, key: slice) -> bytes: ...
    def __getitem__(self, key: int | slice) -> int | bytes:
        if not isinstance(key, slice):
            return self._handle.read(self._position(key), 1)[0]
        positions = range(len(self))[key]
        return bytes(self._span(positions)[1][:: positions.step]) if positions else b""

    def __setitem__(self, key: int | slice, value: int | ReadableBuffer) -> None:
        if not isinstance(key, slice):
            position = self._position(key)
            if not isinstance(value, int):
                kind = type(value).__name__
                raise TypeError(f"{kind!r} object cannot be interpreted as an integer")
            if not 0 <= value < 256:
                raise ValueError("byte must be in range(0, 256)")
            self._handle.write(position, bytes([value]))
            return
        positions = range(len(self))[key]
        contents = _contents(value)
        if not positions:
            return
        if len(contents) != len(positions):
            raise IndexError("Blob slice assignment is wrong size")
        start, span = self._span(positions)
        span[:: positions.step] = contents
        self._handle.write(start, bytes(span))

    def __delitem__(self, key: int | slice) -> None:
        kind = "slice" if isinstance(key, slice) else "item"
        raise TypeError(f"Blob doesn't support {kind} deletion")
