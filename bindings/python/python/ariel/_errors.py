"""The exceptions that the compiled part raises."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from . import _codes
from ._standard import (
    DatabaseError,
    DataError,
    IntegrityError,
    InterfaceError,
    InternalError,
    OperationalError,
)
from ._standard import ProgrammingError as ProgrammingError

if TYPE_CHECKING:
    from ._reports import Match


class Abort(IntegrityError):
    """A rule refused a write, or a commit."""

    __module__ = "ariel"

    def __init__(
        self, text: str, rule: str, message: str | None, matches: list[Match], match_count: int
    ) -> None:
        super().__init__(text)
        self.rule = rule
        self.message = message
        #: The first 100.
        self.matches = matches
        self.match_count = match_count
        self.sqlite_errorcode = _codes.SQLITE_CONSTRAINT_TRIGGER
        self.sqlite_errorname = "SQLITE_CONSTRAINT_TRIGGER"

    def __reduce__(self) -> tuple[Any, ...]:
        return Abort, (str(self), self.rule, self.message, self.matches, self.match_count)


class RuleWarning(UserWarning):
    """A rule is doubtful, or what a deadline set off has failed."""

    __module__ = "ariel"

    def __init__(self, text: str, rule: str | None = None) -> None:
        super().__init__(text)
        self.rule = rule


_NAMES = {code: name for name, code in vars(_codes).items() if name.startswith("SQLITE_")}

_CLASSES: dict[int, type[Exception]] = {
    _codes.SQLITE_CONSTRAINT: IntegrityError,
    _codes.SQLITE_MISMATCH: IntegrityError,
    _codes.SQLITE_TOOBIG: DataError,
    _codes.SQLITE_INTERNAL: InternalError,
    _codes.SQLITE_NOTFOUND: InternalError,
    _codes.SQLITE_MISUSE: InterfaceError,
    _codes.SQLITE_RANGE: InterfaceError,
    _codes.SQLITE_AUTH: DatabaseError,
    _codes.SQLITE_CORRUPT: DatabaseError,
    _codes.SQLITE_FORMAT: DatabaseError,
    _codes.SQLITE_NOLFS: DatabaseError,
    _codes.SQLITE_NOTADB: DatabaseError,
}


def from_code(code: int, message: str | None) -> Exception:
    """The exception for one of SQLite's extended result codes."""
    primary = code & 0xFF
    if primary == _codes.SQLITE_NOMEM:
        return MemoryError()
    error = _CLASSES.get(primary, OperationalError)(message)
    vars(error).update(sqlite_errorcode=code, sqlite_errorname=_NAMES.get(code, "unknown"))
    return error
