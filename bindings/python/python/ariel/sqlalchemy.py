"""SQLAlchemy's dialect for the URL ``sqlite+ariel://``."""

from __future__ import annotations

from typing import Any, cast

from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite

import ariel
from ariel._dump import quote

_OUTERMOST_SAVEPOINT = "ariel.outermost_savepoint"


class ArielDialect(SQLiteDialect_pysqlite):
    driver = "ariel"
    supports_statement_cache = True

    @classmethod
    def import_dbapi(cls) -> Any:
        return ariel

    def do_commit(self, dbapi_connection: Any) -> None:
        """SQLAlchemy takes a transaction whose commit has failed to be over, so we end it."""
        try:
            dbapi_connection.commit()
        except BaseException:
            dbapi_connection.rollback()
            raise

    def do_savepoint(self, connection: Any, name: str) -> None:
        """Before the first write, a savepoint begins the transaction, and its release commits."""
        if not connection.connection.dbapi_connection.in_transaction:
            connection.info[_OUTERMOST_SAVEPOINT] = name
        elif connection.info.get(_OUTERMOST_SAVEPOINT) == name:
            del connection.info[_OUTERMOST_SAVEPOINT]
        cast(Any, super()).do_savepoint(connection, name)

    def do_release_savepoint(self, connection: Any, name: str) -> None:
        """SQLAlchemy takes a savepoint whose release has failed to be undone, so we undo it."""
        db: ariel.Connection = connection.connection.dbapi_connection
        commits = connection.info.get(_OUTERMOST_SAVEPOINT) == name
        try:
            cast(Any, super()).do_release_savepoint(connection, name)
        except BaseException:
            # After a KeyboardInterrupt, SQLAlchemy has closed the connection.
            if not connection.invalidated and db.in_transaction:
                db.cursor().execute("rollback" if commits else f"rollback to {quote(name)}")
            raise

    def get_table_names(
        self,
        connection: Any,
        schema: str | None = None,
        sqlite_include_internal: bool = False,
        **options: Any,
    ) -> list[str]:
        names = cast(Any, super()).get_table_names(
            connection, schema, sqlite_include_internal, **options
        )
        views = self.get_materialized_view_names(connection, schema)
        return [
            name
            for name in names
            if name not in views and (sqlite_include_internal or not ariel.is_internal(name))
        ]

    def get_indexes(
        self, connection: Any, table_name: str, schema: str | None = None, **options: Any
    ) -> list[Any]:
        indexes = cast(Any, super()).get_indexes(connection, table_name, schema, **options)
        return [index for index in indexes if not ariel.is_internal(index["name"])]

    def get_materialized_view_names(
        self, connection: Any, schema: str | None = None, **options: Any
    ) -> list[str]:
        db: ariel.Connection = connection.connection.dbapi_connection
        return sorted(db.materialized_views()) if schema in (None, "main") else []
