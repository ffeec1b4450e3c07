"""The standard module's connection. What must be fast is in its compiled base class."""

from __future__ import annotations

import operator
import os
import sys
import time
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Literal, TypeVar, overload

from . import _native, _standard
from ._blob import Blob
from ._codes import SQLITE_BUSY, SQLITE_LOCKED
from ._constants import LEGACY_TRANSACTION_CONTROL
from ._dump import dump
from ._rules import RuleMethods
from ._values import bytes_of

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, StrOrBytesPath

C = TypeVar("C", bound="Connection")

_LONGEST_TIMEOUT = 2**31 - 1

_native.stand_in_for(_standard.compile_options())


def _checked_autocommit(mode: object) -> int:
    if isinstance(mode, bool) or (isinstance(mode, int) and mode == LEGACY_TRANSACTION_CONTROL):
        return mode
    raise ValueError("autocommit must be True, False, or sqlite3.LEGACY_TRANSACTION_CONTROL")


def _checked_isolation(level: object) -> str | None:
    if level is None:
        return None
    if not isinstance(level, str):
        raise TypeError("isolation_level must be str or None")
    if "\0" in level:
        raise ValueError("embedded null character")
    if not level.isascii() or str.upper(level) not in ("", "DEFERRED", "IMMEDIATE", "EXCLUSIVE"):
        raise ValueError(
            "isolation_level string must be '', 'DEFERRED', 'IMMEDIATE', or 'EXCLUSIVE'"
        )
    return str.upper(level)


class Connection(RuleMethods):
    """A connection to a SQLite file and its rules."""

    __module__ = "ariel"

    Warning = _standard.Warning
    Error = _standard.Error
    InterfaceError = _standard.InterfaceError
    DatabaseError = _standard.DatabaseError
    DataError = _standard.DataError
    IntegrityError = _standard.IntegrityError
    InternalError = _standard.InternalError
    NotSupportedError = _standard.NotSupportedError
    OperationalError = _standard.OperationalError
    ProgrammingError = _standard.ProgrammingError

    def __init__(
        self,
        database: StrOrBytesPath,
        timeout: float = 5.0,
        detect_types: int = 0,
        isolation_level: str | None = "",
        check_same_thread: bool = True,
        factory: object = None,
        cached_statements: int = 128,
        uri: bool = False,
        *,
        autocommit: int = LEGACY_TRANSACTION_CONTROL,
    ) -> None:
        sys.audit("sqlite3.connect", database)
        self._isolation_level = _checked_isolation(isolation_level)
        self._autocommit = _checked_autocommit(autocommit)
        self._blobs: weakref.WeakSet[_native.BlobHandle] = weakref.WeakSet()
        self._open(
            os.fsencode(database),
            uri=bool(uri),
            timeout=int(min(max(timeout * 1000, 0), _LONGEST_TIMEOUT)),
            detect_types=detect_types,
            same_thread=bool(check_same_thread),
            cached=max(operator.index(cached_statements), 0),
        )
        self._attach()
        self._update_begin()
        sys.audit("sqlite3.connect/handle", self)
        if autocommit is False:
            self._run("BEGIN")

    def close(self) -> None:
        """Close the connection. What is not committed is rolled back."""
        self._check(closed_too=True)
        if not self._is_open:
            return
        for blob in tuple(self._blobs):
            blob.close()
        self._close_live_queries()
        try:
            if self._autocommit is False and self.in_transaction:
                self._run("ROLLBACK")
        finally:
            self._release()

    def __del__(self) -> None:
        if sys.version_info >= (3, 13) and self._is_open:
            warnings.warn(f"unclosed database in {self!r}", ResourceWarning, 2, source=self)

    def __call__(self, *sql: str) -> None:
        """Fail unless this is one valid statement. The standard module has this, undocumented."""
        self._check()
        self._parameter_names(*sql)

    # Transactions

    def _update_begin(self) -> None:
        is_legacy = self._autocommit == LEGACY_TRANSACTION_CONTROL
        level = self._isolation_level if is_legacy else None
        self._set_begin(None if level is None else f"BEGIN {level}")

    @property
    def isolation_level(self) -> str | None:
        self._check(closed_too=True, any_thread=True)
        return self._isolation_level

    @isolation_level.setter
    def isolation_level(self, level: str | None) -> None:
        self._isolation_level = _checked_isolation(level)
        self._update_begin()
        if level is None:
            self.commit()

    @property
    def autocommit(self) -> int:
        self._check()
        return self._autocommit

    @autocommit.setter
    def autocommit(self, mode: int) -> None:
        self._check()
        self._autocommit = _checked_autocommit(mode)
        self._update_begin()
        if mode is True and self.in_transaction:
            self._run("COMMIT")
        elif mode is False and not self.in_transaction:
            self._run("BEGIN")

    def _end_transaction(self, statement: str) -> None:
        self._check()
        if self._autocommit is True:
            return
        try:
            if self.in_transaction:
                self._run(statement)
        finally:
            if self._autocommit is False and self._is_open and not self.in_transaction:
                self._run("BEGIN")

    def commit(self) -> None:
        """Run the deferred rules, and commit. If one aborts, the transaction stays open."""
        self._end_transaction("COMMIT")

    def rollback(self) -> None:
        self._end_transaction("ROLLBACK")

    def _before_script(self) -> None:
        if self._autocommit == LEGACY_TRANSACTION_CONTROL and self.in_transaction:
            self._run("COMMIT")

    def __enter__(self: C) -> C:
        self._check(any_thread=True)
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> Literal[False]:
        if kind is not None:
            self._end_transaction("ROLLBACK")
            return False
        try:
            self._end_transaction("COMMIT")
        except BaseException:
            self._end_transaction("ROLLBACK")
            raise
        return False

    # The application's code

    def create_function(
        self, name: str, narg: int, func: Callable[..., Any] | None, *, deterministic: bool = False
    ) -> None:
        """Register a function, for statements and for rules."""
        _native.create_function(self, name, narg, func, bool(deterministic))

    def create_aggregate(
        self, name: str, n_arg: int, aggregate_class: Callable[[], Any] | None
    ) -> None:
        _native.create_aggregate(self, name, n_arg, aggregate_class, False)

    def create_window_function(
        self, name: str, num_params: int, aggregate_class: Callable[[], Any] | None, /
    ) -> None:
        _native.create_aggregate(self, name, num_params, aggregate_class, True)

    def create_collation(self, name: str, compare: Callable[[str, str], int] | None, /) -> None:
        """Register a collation, for statements and for rules."""
        self._check()
        if compare is not None and not callable(compare):
            raise TypeError("parameter must be callable")
        _native.create_collation(self, name, compare)

    def set_authorizer(self, authorizer_callback: Callable[..., int] | None) -> None:
        _native.set_authorizer(self, authorizer_callback)

    def set_progress_handler(self, progress_handler: Callable[[], object] | None, n: int) -> None:
        _native.set_progress_handler(self, progress_handler, n)

    def set_trace_callback(self, trace_callback: Callable[[str], object] | None) -> None:
        _native.set_trace_callback(self, trace_callback)

    def enable_load_extension(self, enable: bool, /) -> None:
        sys.audit("sqlite3.enable_load_extension", self, enable)
        _native.enable_load_extension(self, bool(enable))

    def load_extension(self, path: str, /, *, entrypoint: str | None = None) -> None:
        sys.audit("sqlite3.load_extension", self, path)
        _native.load_extension(self, path, entrypoint)

    # Settings

    def getlimit(self, category: int, /) -> int:
        return self.setlimit(category, -1)

    def setlimit(self, category: int, limit: int, /) -> int:
        earlier = _native.limit(self, category, limit)
        if earlier < 0:
            raise self.ProgrammingError("'category' is out of bounds")
        return earlier

    def getconfig(self, op: int, /) -> bool:
        return _native.configure(self, op, -1)

    def setconfig(self, op: int, enable: bool = True, /) -> None:
        if _native.configure(self, op, bool(enable)) != bool(enable):
            raise self.OperationalError("Unable to set config")

    # Whole databases, and blobs

    def backup(
        self,
        target: Connection,
        *,
        pages: int = -1,
        progress: Callable[[int, int, int], object] | None = None,
        name: str = "main",
        sleep: float = 0.25,
    ) -> None:
        """Copy the database, rules and all, into another connection of this module."""
        if not isinstance(target, Connection):
            kind = f"{type(target).__module__}.{type(target).__name__}"
            raise TypeError(f"backup() argument 'target' must be ariel.Connection, not {kind}")
        self._check()
        if target is self:
            raise ValueError("target cannot be the same connection instance")
        if progress is not None and not callable(progress):
            raise TypeError("progress argument must be a callable")

        def stepped(code: int, remaining: int, total: int) -> None:
            if progress is not None:
                progress(code, remaining, total)
            if code in (SQLITE_BUSY, SQLITE_LOCKED):
                time.sleep(sleep)

        _native.backup(self, target, name, pages or -1, stepped)
        target._refresh_live_queries()

    def iterdump(self, *, filter: str | None = None) -> Iterator[str]:
        self._check(any_thread=True)
        return dump(self, filter)

    def serialize(self, *, name: str = "main") -> bytes:
        return _native.serialize(self, name)

    def deserialize(self, data: ReadableBuffer, /, *, name: str = "main") -> None:
        image = bytes_of(data)
        if image is None:
            raise TypeError(f"a bytes-like object is required, not {type(data).__name__!r}")
        _native.deserialize(self, image, name)
        self._refresh_live_queries()

    def blobopen(
        self, table: str, column: str, row: int, /, *, readonly: bool = False, name: str = "main"
    ) -> Blob:
        """Open a blob. One in a table that rules watch can only be read."""
        handle = _native.BlobHandle(self, name, table, column, row, not readonly)
        self._blobs.add(handle)
        return Blob._over(self, handle)


@overload
def connect(database: StrOrBytesPath, *arguments: Any, factory: type[C], **options: Any) -> C: ...
@overload
def connect(
    database: StrOrBytesPath,
    timeout: float = 5.0,
    detect_types: int = 0,
    isolation_level: str | None = "",
    check_same_thread: bool = True,
    *,
    cached_statements: int = 128,
    uri: bool = False,
    autocommit: int = LEGACY_TRANSACTION_CONTROL,
) -> Connection: ...
def connect(*arguments: Any, **options: Any) -> Any:
    """Open a file, creating it if need be. The arguments are those of ``sqlite3.connect``."""
    factory = arguments[5] if len(arguments) > 5 else options.get("factory", Connection)
    return factory(*arguments, **options)
