"""Django's own SQLite backend, over connections of ours."""

from __future__ import annotations

import multiprocessing
import sqlite3
import sys
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from typing import Any, cast

from django.core.management.color import no_style
from django.db import DatabaseError, Error, transaction
from django.db.backends.sqlite3 import base, client, creation, introspection, operations
from django.db.backends.sqlite3._functions import register  # type: ignore[import-untyped]
from django.utils.asyncio import async_unsafe

import ariel

from .schema import DatabaseSchemaEditor

# Django has registered its own with the standard module.
ariel.converters.update(sqlite3.converters)
ariel.adapters.update(sqlite3.adapters)


class Cursor(ariel.Cursor):
    """Takes Django's ``%s`` and ``%(name)s`` for parameters."""

    convert_query = cast(Any, base.SQLiteCursorWrapper).convert_query

    def _converted(self, sql: str, parameters: object) -> str:
        names = list(parameters) if isinstance(parameters, Mapping) else None
        return cast(str, self.convert_query(sql, param_names=names))

    def execute(self, sql: str, parameters: Any = None) -> Cursor:
        if parameters is None:
            return super().execute(sql)
        return super().execute(self._converted(sql, parameters), parameters)

    def executemany(self, sql: str, parameters: Any) -> Cursor:
        sets = list(parameters)
        return super().executemany(self._converted(sql, sets[0] if sets else None), sets)


class DatabaseIntrospection(introspection.DatabaseIntrospection):
    def get_table_list(self, cursor: Any) -> Any:
        views = self.connection.connection.materialized_views()
        return [
            table._replace(type="v") if table.name in views else table
            for table in super().get_table_list(cursor)
            if not ariel.is_internal(table.name)
        ]

    def get_constraints(self, cursor: Any, table_name: str) -> Any:
        constraints = super().get_constraints(cursor, table_name)
        return {name: it for name, it in constraints.items() if not ariel.is_internal(name)}


class DatabaseOperations(operations.DatabaseOperations):
    compiler_module = "ariel.django.compiler"

    def prepare_sql_script(self, sql: str) -> list[str]:
        """Cut the text of a ``RunSQL`` into statements, as a rule may hold semicolons."""
        statements = [""]
        for piece in sql.split(";"):
            statements[-1] += piece + ";"
            if ariel.complete_statement(statements[-1]):
                statements.append("")
        return [statement.strip() for statement in statements if statement.strip("; \t\r\n")]

    def execute_sql_flush(self, sql_list: Any) -> None:
        """Empty the tables and fire no rule, as ``truncate`` would elsewhere. A maintained table is
        left to follow its query."""
        self.connection.ensure_connection()
        db: ariel.Connection = self.connection.connection
        maintained = cast(DatabaseWrapper, self.connection).maintained_tables()
        skipped = {sql.lower() for sql in self.sql_flush(no_style(), maintained)}
        script = ";\n".join(sql for sql in sql_list if sql.lower() not in skipped)
        with transaction.atomic(using=self.connection.alias), self.connection.wrap_database_errors:
            self.connection.validate_no_broken_transaction()
            db.execute_without_firing(script)


class DatabaseCreation(creation.DatabaseCreation):
    """Workers that are not forked get a file each. Django would copy a database in memory to them
    through the standard module."""

    def _clone_test_db(self, suffix: Any, verbosity: int, keepdb: bool = False) -> None:
        if multiprocessing.get_start_method() == "fork" or not self.connection.is_in_memory_db():
            cast(Any, super())._clone_test_db(suffix, verbosity, keepdb)
            return
        with closing(ariel.connect(self.get_test_db_clone_settings(suffix)["NAME"])) as clone:
            self.connection.connection.backup(clone)

    def setup_worker_connection(self, _worker_id: int) -> None:
        self.connection.settings_dict.update(self.get_test_db_clone_settings(str(_worker_id)))
        self.connection.close()


class DatabaseClient(client.DatabaseClient):
    # The sqlite3 program would write past the rules.
    executable_name = "ariel"

    @classmethod
    def settings_to_cmd_args_env(cls, settings_dict: Any, parameters: Any) -> Any:
        """The package's own shell, whether or not its environment is on the PATH."""
        return [sys.executable, "-m", "ariel", settings_dict["NAME"], *parameters], None


class DatabaseWrapper(base.DatabaseWrapper):
    Database: Any = ariel
    client_class = DatabaseClient
    creation_class = DatabaseCreation
    introspection_class = DatabaseIntrospection
    ops_class = DatabaseOperations
    SchemaEditorClass = DatabaseSchemaEditor

    #: How many are open.
    schema_editors = 0
    #: In lower case, while fixtures are loaded.
    maintained_while_loading: frozenset[str] = frozenset()
    #: With autocommit off, a savepoint may begin the transaction, so that its release commits.
    _outermost_savepoint: str | None = None
    #: That savepoint, once its release has failed and the transaction is rolled back.
    _undone_savepoint: str | None = None

    @async_unsafe
    def get_new_connection(self, conn_params: dict[str, Any]) -> Any:
        options = dict(conn_params)
        threshold = options.pop("log_slow_rules", None)
        connection = ariel.connect(**options)
        connection.log_slow_rules(threshold)
        register(connection)
        connection.execute("pragma foreign_keys = on")
        for command in getattr(self, "init_commands", ()):
            connection.execute(command)
        return connection

    def create_cursor(self, name: str | None = None) -> Any:
        return self.connection.cursor(factory=Cursor)

    def maintained_tables(self) -> list[str]:
        self.ensure_connection()
        with self.wrap_database_errors:
            return [rule.maintains for rule in self.connection.rules() if rule.maintains]

    @contextmanager
    def constraint_checks_disabled(self) -> Iterator[None]:
        """Django loads fixtures in this. A dump has the rows of a model over a view, which the
        view's query gives again."""
        outer = self.maintained_while_loading
        self.maintained_while_loading = frozenset(map(str.lower, self.maintained_tables()))
        try:
            with super().constraint_checks_disabled():
                yield
        finally:
            self.maintained_while_loading = outer

    def check_constraints(self, table_names: Any = None) -> None:
        """Run the deferred rules too, as ``TestCase`` has no commit that would.

        ``loaddata``, which names tables, and the schema editor may be half way through their
        transaction's work. They leave the rules to its commit.
        """
        if table_names is None and not self.schema_editors:
            with self.cursor() as cursor:
                cursor.execute("process rules")
        super().check_constraints(table_names)

    # SQLite keeps a transaction open if its commit fails. Django rolls back only in ``atomic``, and
    # only after a DatabaseError. It would commit the work later, once its caller has seen it fail.

    def _abandon_transaction(self) -> None:
        self.run_on_commit = []
        try:
            cast(Any, self)._rollback()
        except Error:
            # As Django does. Closing rolls back too.
            self.close()

    def _commit(self) -> None:
        try:
            cast(Any, super())._commit()
        except BaseException:
            self._abandon_transaction()
            raise

    def _set_autocommit(self, autocommit: bool) -> None:
        # Switching it on commits.
        if autocommit and self.connection.in_transaction:
            self._commit()
        cast(Any, super())._set_autocommit(autocommit)

    def _savepoint(self, sid: str) -> None:
        self._undone_savepoint = None
        if not self.connection.in_transaction:
            self._outermost_savepoint = sid
        elif sid == self._outermost_savepoint:
            self._outermost_savepoint = None
        cast(Any, super())._savepoint(sid)

    def _savepoint_rollback(self, sid: str) -> None:
        if sid != self._undone_savepoint:
            cast(Any, super())._savepoint_rollback(sid)

    def _savepoint_commit(self, sid: str) -> None:
        if sid == self._undone_savepoint:
            return
        try:
            cast(Any, super())._savepoint_commit(sid)
        except BaseException:
            if sid == self._outermost_savepoint:
                self._abandon_transaction()
                self._undone_savepoint = sid
            else:
                with suppress(DatabaseError):
                    self.savepoint_rollback(sid)
            raise
