"""Django's SQL compilers, which leave out a fixture's rows of a view, and round amounts."""

from __future__ import annotations

from typing import Any

from django.db.models import DecimalField, Func, Value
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


def _rounded(field: Any, value: Any) -> Any:
    """A computed amount, with its field's places. SQLite adds floats: 0.1 + 0.2 is not 0.3."""
    is_computed = hasattr(value, "resolve_expression") and not isinstance(value, Value)
    if not isinstance(field, DecimalField) or not is_computed or field.decimal_places is None:
        return value
    # `round` would make a float of a long integer.
    rounded = f"iif(typeof(amount) = 'real', round(amount, {field.decimal_places:d}), amount)"
    template = f"(select {rounded} from (select %(expressions)s as amount))"
    return Func(value, template=template, output_field=field)


class SQLInsertCompiler(compiler.SQLInsertCompiler):
    def execute_sql(self, *arguments: Any, **options: Any) -> Any:
        return [] if _is_left_out(self) else super().execute_sql(*arguments, **options)


class SQLUpdateCompiler(compiler.SQLUpdateCompiler):
    def pre_sql_setup(self, *arguments: Any, **options: Any) -> Any:
        query: Any = self.query
        query.values = [
            (field, model, _rounded(field, value)) for field, model, value in query.values
        ]
        return super().pre_sql_setup(*arguments, **options)

    def execute_sql(self, *arguments: Any, **options: Any) -> Any:
        # One row seems to be updated, so that none is inserted.
        return 1 if _is_left_out(self) else super().execute_sql(*arguments, **options)
