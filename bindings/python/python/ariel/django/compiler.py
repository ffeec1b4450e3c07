"""Django's SQL compilers, which leave out a fixture's rows of a materialized view."""

from __future__ import annotations

from typing import Any

from django.db.models.sql import compiler
from django.db.models.sql.compiler import SQLAggregateCompiler, SQLCompiler, SQLDeleteCompiler

__all__ = [
    "SQLAggregateCompiler",
    "SQLCompiler",
    "SQLDeleteCompiler",
    "SQLInsertCompiler",
    "SQLUpdateCompiler",
]


def _is_left_out(writer: Any) -> bool:
    tables = writer.connection.maintained_while_loading
    return bool(tables) and writer.query.get_meta().db_table.lower() in tables


class SQLInsertCompiler(compiler.SQLInsertCompiler):
    def execute_sql(self, *arguments: Any, **options: Any) -> Any:
        return [] if _is_left_out(self) else super().execute_sql(*arguments, **options)


class SQLUpdateCompiler(compiler.SQLUpdateCompiler):
    def execute_sql(self, *arguments: Any, **options: Any) -> Any:
        # One row seems to be updated, so that none is inserted.
        return 1 if _is_left_out(self) else super().execute_sql(*arguments, **options)
