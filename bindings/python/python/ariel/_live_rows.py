"""A live query's rows and changes, as the connection's cursors would give them."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

from . import _native


class Edit(NamedTuple):
    """One step from a result to the next. The index is in the list as earlier steps left it."""

    kind: Literal["remove", "insert"]
    index: int  # type: ignore[assignment]  # It hides the method of a tuple.
    row: Any


@dataclass(slots=True)
class Difference:
    # The places that rows leave, from the last. The insertions come after those.
    removals: Sequence[int]
    insertions: Sequence[tuple[int, Any]]
    # Set only if some row merely moves. Otherwise the edits tell.
    added: list[Any] | None = None
    removed: list[Any] | None = None


class Change:
    """What one or more commits have done to a live query's result."""

    __module__ = "ariel"

    def __init__(self, difference: Difference, taken: list[Any], rows: list[Any]) -> None:
        self._difference = difference
        self._taken = taken
        self._rows = rows

    @cached_property
    def added(self) -> list[Any]:
        """The rows that have come. A row that has changed is both removed and added."""
        added = self._difference.added
        return [row for _, row in self._difference.insertions] if added is None else added

    @cached_property
    def removed(self) -> list[Any]:
        """The rows that have gone."""
        removed = self._difference.removed
        return self._taken[::-1] if removed is None else removed

    @cached_property
    def rows(self) -> list[Any]:
        """The new result."""
        return self._rows.copy()

    @cached_property
    def edits(self) -> list[Edit]:
        """The steps that turn the last result into the new one."""
        removals = zip(self._difference.removals, self._taken, strict=True)
        return [
            *(Edit("remove", index, row) for index, row in removals),
            *(Edit("insert", index, row) for index, row in self._difference.insertions),
        ]

    def __repr__(self) -> str:
        return f"<ariel.Change added={self.added!r} removed={self.removed!r}>"


class Result:
    """A list of rows that follows differences. It is copied only while a change still shows it."""

    def __init__(self, rows: list[Any]) -> None:
        self.rows = rows
        self._last: weakref.ref[Change] | None = None

    def follow(self, difference: Difference) -> Change:
        if self._last is not None and self._last() is not None:
            self.rows = self.rows.copy()
        rows = self.rows
        change = Change(difference, list(map(rows.pop, difference.removals)), rows)
        for index, row in difference.insertions:
            rows.insert(index, row)
        self._last = weakref.ref(change)
        return change


class RowMaker:
    """Applies the factories and converters that the connection had when the query was opened."""

    def __init__(self, connection: Any, sql: str, names: list[str]) -> None:
        self.names = names
        self._connection = connection
        self._row_factory = connection.row_factory
        self._text_factory = connection.text_factory
        self._cursor = _native.Cursor(connection)
        self._converters = self._cursor._describe(sql)
        self._decodes = self._converters is None and self._text_factory is str
        self._is_plain = self._decodes and self._row_factory is None

    def rows(self, raw: _native.RawRows) -> list[Any]:
        tuples = raw.tuples(self._decodes)
        return tuples if self._is_plain else [self._row(values) for values in tuples]

    def difference(self, raw: _native.RawChange, former: RowMaker) -> Difference:
        """``former`` has made the rows that go."""
        removals, insertions, has_moves = raw.edits(self._decodes)
        if not self._is_plain:
            insertions = [(index, self._row(values)) for index, values in insertions]
        if not has_moves:
            return Difference(removals, insertions)
        return Difference(removals, insertions, self.rows(raw.added()), former.rows(raw.removed()))

    def _row(self, values: tuple[Any, ...]) -> Any:
        if not self._decodes:
            converters = self._converters or [None] * len(values)
            values = tuple(map(self._value, values, converters))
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
