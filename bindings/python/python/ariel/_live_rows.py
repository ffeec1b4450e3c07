"""A live query's rows, as the connection's cursors would give them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from . import _native


class Edit(NamedTuple):
    """One step from a result to the next. The index is in the list as earlier steps left it."""

    kind: Literal["remove", "insert"]
    index: int  # type: ignore[assignment]  # It hides the method of a tuple.
    row: Any


class RowMaker:
    """Applies the factories and converters that the connection had when the query was opened."""

    def __init__(self, connection: Any, sql: str, names: list[str]) -> None:
        self.names = names
        self._connection = connection
        self._row_factory = connection.row_factory
        self._text_factory = connection.text_factory
        self._cursor = _native.Cursor(connection)
        self._converters = self._cursor._describe(sql)
        self._is_plain = not (self._converters or self._row_factory) and self._text_factory is str

    def make(self) -> Callable[[tuple[Any, ...]], Any] | None:
        """What makes a row of its values, unless a tuple of them is the row."""
        return None if self._is_plain else self._row

    def _row(self, values: tuple[Any, ...]) -> Any:
        values = tuple(map(self._value, values, self._converters or [None] * len(values)))
        return values if self._row_factory is None else self._row_factory(self._cursor, values)

    def _value(self, value: Any, converter: Any) -> Any:
        if value is None:
            return None
        if converter is not None:
            spelled = self._bytes(value)
            return converter(spelled) if spelled else None
        if isinstance(value, bytearray):
            return value.decode() if self._text_factory is str else self._text_factory(bytes(value))
        return value

    def _bytes(self, value: float | bytes | bytearray) -> bytes:
        if isinstance(value, float):
            return _native.spell_real(self._connection, value)
        return str(value).encode() if isinstance(value, int) else bytes(value)
