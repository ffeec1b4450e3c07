"""Django's own SQLite backend, over connections of ours."""

from __future__ import annotations

import multiprocessing
import sqlite3
from collections.abc import Mapping
from contextlib import closing
from typing import Any, cast

from django.db import transaction
from django.db.backends.sqlite3 import base, client, creation, introspection, operations
from django.db.backends.sqlite3._functions import register  # type: ignore[import-untyped]
from django.utils.asyncio import async_unsafe

import ariel
from ariel._dump import quote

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
    def prepare_sql_script(self, sql: str) -> list[str]:
        """Cut the text of a ``RunSQL`` into statements, as a rule may hold semicolons."""
        statements = [""]
        for piece in sql.split(";"):
            statements[-1] += piece + ";"
            if ariel.complete_statement(statements[-1]):
                statements.append("")
        return [statement.strip() for statement in statements if statement.strip("; \t\r\n")]

    def execute_sql_flush(self, sql_list: Any) -> None:
        """Empty the tables with the rules switched off, as ``truncate`` would elsewhere."""
        with transaction.atomic(using=self.connection.alias), self.connection.cursor() as cursor:
            rules = self.connection.connection.rules()
            active = [quote(rule.name) for rule in rules if rule.state == "active"]
            for name in active:
                cursor.execute(f"deactivate rule {name}")
            super().execute_sql_flush(sql_list)
            for name in active:
                cursor.execute(f"activate rule {name}")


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


class DatabaseWrapper(base.DatabaseWrapper):
    Database: Any = ariel
    client_class = DatabaseClient
    creation_class = DatabaseCreation
    introspection_class = DatabaseIntrospection
    ops_class = DatabaseOperations

    @async_unsafe
    def get_new_connection(self, conn_params: dict[str, Any]) -> Any:
        connection = ariel.connect(**conn_params)
        register(connection)
        connection.execute("pragma foreign_keys = on")
        for command in getattr(self, "init_commands", ()):
            connection.execute(command)
        return connection

    def create_cursor(self, name: str | None = None) -> Any:
        return self.connection.cursor(factory=Cursor)
