"""SQLAlchemy's dialect for the URL ``sqlite+ariel_async://``.

aiosqlite runs each connection of ours on a thread of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

from sqlalchemy.dialects.sqlite.aiosqlite import (
    AsyncAdapt_aiosqlite_connection,
    AsyncAdapt_aiosqlite_dbapi,
    SQLiteDialect_aiosqlite,
)

import ariel
from ariel._rules import RuleMethods
from ariel.sqlalchemy import ArielDialect

try:
    import aiosqlite
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'sqlite+ariel_async:// needs aiosqlite: pip install "ariel-db[async]"', name=error.name
    ) from error

Result = TypeVar("Result")

#: How many rows aiosqlite fetches at a time.
_CHUNK_ROWS = 64


class AsyncAdaptedConnection(AsyncAdapt_aiosqlite_connection):
    """What a ``connect`` event is given. It has the methods that ``ariel.Connection`` adds."""

    __slots__ = ()

    @property
    def in_transaction(self) -> bool:
        return bool(self._connection.in_transaction)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not callable(vars(RuleMethods).get(name)):
            raise AttributeError(name)
        return partial(self._on_its_thread, getattr(self._connection._conn, name))

    def _on_its_thread(self, method: Callable[..., Result], *args: Any, **options: Any) -> Result:
        return cast(Result, self.run_async(lambda db: db._execute(method, *args, **options)))


class _Module(AsyncAdapt_aiosqlite_dbapi):
    def connect(self, *arguments: Any, **options: Any) -> AsyncAdaptedConnection:
        def start() -> Any:
            open_ours: Any = partial(ariel.connect, *arguments, **options)
            connection = aiosqlite.Connection(open_ours, _CHUNK_ROWS)
            # An engine that is never disposed of must not keep the process alive.
            getattr(connection, "_thread", connection).daemon = True  # type: ignore[union-attr]
            return connection

        opened = super().connect(async_creator_fn=options.pop("async_creator_fn", start))
        return AsyncAdaptedConnection(self, opened._connection)


class ArielAsyncDialect(ArielDialect, SQLiteDialect_aiosqlite):
    driver = "ariel_async"
    supports_statement_cache = True

    @classmethod
    def import_dbapi(cls) -> Any:
        module = _Module(aiosqlite, ariel)
        # aiosqlite gives those of the standard module's SQLite.
        vars(module).update(
            sqlite_version=ariel.sqlite_version, sqlite_version_info=ariel.sqlite_version_info
        )
        return module
