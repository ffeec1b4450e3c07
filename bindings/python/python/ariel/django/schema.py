"""Runs Django's migration operations under live rules, and keeps the declared ones."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

from django.db import OperationalError, transaction
from django.db.backends.sqlite3 import schema

import ariel

from .constraints import DeclaredRule, MaterializedView

if TYPE_CHECKING:
    from .base import DatabaseWrapper


@dataclass(frozen=True)
class _Creation:
    name: str
    sql: str


class DatabaseSchemaEditor(schema.DatabaseSchemaEditor):
    connection: DatabaseWrapper

    def __enter__(self) -> Any:
        #: Declared rules that name what a later operation has yet to create.
        self._creations: list[_Creation] = []
        #: Removed views that rules still read. The migration may bring a new query for them.
        self._leaving_views: list[str] = []
        self._is_in_operation = False
        self._is_remaking = False
        editor = super().__enter__()
        self.connection.schema_editors += 1
        return editor

    def __exit__(self, *exception: Any) -> None:
        try:
            if exception[0] is not None:
                super().__exit__(*exception)
                return
            # Django's own exit hears of a failure here, and rolls back.
            with ExitStack() as stack:
                stack.push(super().__exit__)
                self._finish_rules()
        except BaseException:
            # Django would leave foreign keys off after a commit that a rule refuses.
            if not self.connection.in_atomic_block:
                self.connection.enable_constraint_checking()
            raise
        finally:
            self.connection.schema_editors -= 1

    @contextmanager
    def _operation(self) -> Iterator[None]:
        """Rules sleep through a rebuild only inside a transaction, so each operation has one."""
        if self._is_in_operation:
            yield
            return
        self._is_in_operation = True
        is_alone = not self.atomic_migration and not self.collect_sql
        try:
            with transaction.atomic(self.connection.alias) if is_alone else nullcontext():
                yield
                if not self.collect_sql:
                    self._refit_views()
                    self._drop_unread_views()
                    self._creations = [it for it in self._creations if not self._try(it.sql)]
        finally:
            self._is_in_operation = False

    def _rules(self) -> list[ariel.Rule]:
        self.connection.ensure_connection()
        with self.connection.wrap_database_errors:
            return cast(ariel.Connection, self.connection.connection).rules()

    def _try(self, sql: str) -> bool:
        """Define a rule, unless a table or a column that it names is missing."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                with transaction.atomic(self.connection.alias):
                    self.execute(sql, None)
                    # A missing column in double quotes is taken for text.
                    if any("names no column" in str(warning.message) for warning in caught):
                        raise OperationalError("no such column")
            except OperationalError as error:
                if re.search(
                    "no such (table|column)|has no column|this change would break", str(error)
                ):
                    return False
                raise
        for warning in caught:
            warnings.warn(warning.message, stacklevel=2)
        return True

    def _refit_views(self) -> None:
        """A view's table must be declared again when a column that it shows changes its type."""
        for rule in self._rules():
            is_asleep = rule.form == "materialized view" and rule.state == "asleep"
            if is_asleep and rule.name not in self._leaving_views:
                self._try(rule.text.replace("create", "create or replace", 1))

    def _drop_unread_views(self) -> None:
        for view in self._leaving_views[::-1]:
            named = re.compile(rf"\b{re.escape(view)}\b", re.IGNORECASE)
            if not any(rule.name != view and named.search(rule.text) for rule in self._rules()):
                self._drop_view(view)
                return self._drop_unread_views()

    def _drop_view(self, name: str) -> None:
        self._leaving_views.remove(name)
        self.execute(f"drop materialized view if exists {self.quote_name(name)}", None)

    def _finish_rules(self) -> None:
        if not self._creations and not self._leaving_views:
            return
        with nullcontext() if self.collect_sql else transaction.atomic(self.connection.alias):
            for view in self._leaving_views[::-1]:
                self._drop_view(view)
            while self._creations:
                # One may read a view that comes after it. If none can be created, one says why.
                others = [it for it in self._creations if self.collect_sql or not self._try(it.sql)]
                if len(others) == len(self._creations):
                    self.execute(others.pop(0).sql, None)
                self._creations = others

    def _declare(self, model: Any, rule: DeclaredRule) -> None:
        replaces = rule.name in self._leaving_views and isinstance(rule, MaterializedView)
        if replaces:
            self._leaving_views.remove(rule.name)
        verb = "create or replace" if replaces else "create"
        sql = f"{verb} {rule.noun} {self.quote_name(rule.name)} {rule.definition(model)}"
        self._creations.append(_Creation(rule.name, sql))

    def _undeclare(self, rule: DeclaredRule) -> None:
        self._creations = [it for it in self._creations if it.name != rule.name]
        if isinstance(rule, MaterializedView):
            self._leaving_views.append(rule.name)
        else:
            self.execute(f"drop {rule.noun} if exists {self.quote_name(rule.name)}", None)

    def add_constraint(self, model: Any, constraint: Any) -> None:
        with self._operation():
            if isinstance(constraint, DeclaredRule):
                self._declare(model, constraint)
            else:
                super().add_constraint(model, constraint)

    def remove_constraint(self, model: Any, constraint: Any) -> None:
        with self._operation():
            if isinstance(constraint, DeclaredRule):
                self._undeclare(constraint)
            else:
                super().remove_constraint(model, constraint)

    def create_model(self, model: Any) -> None:
        with self._operation():
            super().create_model(model)
            # A table with a parameter in its defaults leaves each constraint's SQL for later.
            self.deferred_sql = [sql for sql in self.deferred_sql if sql is not None]
            for rule in self._declared_on(model):
                self._declare(model, rule)

    def delete_model(self, model: Any, handle_autom2m: bool = True) -> None:
        with self._operation():
            for rule in self._declared_on(model):
                self._undeclare(rule)
            cast(Any, super()).delete_model(model, handle_autom2m)

    def _declared_on(self, model: Any) -> list[DeclaredRule]:
        """None for the tables that a rebuild creates and drops, as rules outlast it."""
        constraints = () if self._is_remaking else model._meta.constraints
        return [rule for rule in constraints if isinstance(rule, DeclaredRule)]

    def add_field(self, model: Any, field: Any) -> None:
        with self._operation():
            super().add_field(model, field)

    def remove_field(self, model: Any, field: Any) -> None:
        with self._operation():
            super().remove_field(model, field)

    def alter_field(self, model: Any, old_field: Any, new_field: Any, strict: bool = False) -> None:
        with self._operation():
            super().alter_field(model, old_field, new_field, strict)

    def alter_db_table(self, model: Any, old_db_table: str, new_db_table: str) -> None:
        with self._operation():
            super().alter_db_table(model, old_db_table, new_db_table)
            if not self._is_remaking:
                # Rules would sleep until the commit, and refuse a later data migration.
                self.execute("process renames", None)

    def _rename_column(self, table: str, old: str, new: str) -> None:
        """Rules follow this. They would not follow the copy to a new column that Django makes."""
        if old != new:
            table, old, new = map(self.quote_name, (table, old, new))
            self.execute(f"ALTER TABLE {table} RENAME COLUMN {old} TO {new}", None)

    def _remake_table(
        self,
        model: Any,
        create_field: Any = None,
        delete_field: Any = None,
        alter_fields: Any = None,
    ) -> None:
        with self._operation(), ExitStack() as stack:
            for old_field, new_field in alter_fields or ():
                old, new = old_field.column, new_field.column
                self._rename_column(model._meta.db_table, old, new)
                for field in (old_field, *model._meta.local_concrete_fields):
                    if field.column == old:
                        stack.callback(setattr, field, "column", old)
                        field.column = new
            stack.callback(setattr, self, "_is_remaking", False)
            self._is_remaking = True
            cast(Any, super())._remake_table(model, create_field, delete_field, alter_fields)

    def _alter_many_to_many(self, model: Any, old_field: Any, new_field: Any, strict: bool) -> None:
        """Django would copy the rows to another table, which rules do not follow."""
        old, new = old_field.remote_field.through, new_field.remote_field.through
        table = new._meta.db_table
        if old._meta.db_table != table:
            self.alter_db_table(old, old._meta.db_table, table)
        self._rename_column(table, old_field.m2m_column_name(), new_field.m2m_column_name())
        self._rename_column(table, old_field.m2m_reverse_name(), new_field.m2m_reverse_name())
        self._remake_table(new)
