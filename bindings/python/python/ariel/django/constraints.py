"""Rules that are declared in a model's ``Meta.constraints``, so that migrations keep them.

Their SQL names tables and columns as the database does.
"""

from __future__ import annotations

import copy
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ClassVar, cast

from django.apps import apps
from django.core import checks
from django.core.exceptions import ValidationError
from django.db import DEFAULT_DB_ALIAS, DataError, IntegrityError, connections, transaction
from django.db.models import BaseConstraint, Deferrable, FileField, Model

import ariel
from ariel._dump import quote

__all__ = ["Assertion", "MaterializedView", "Rule", "validation_error"]


_tries_saving = ContextVar("tries_saving", default=True)


@contextmanager
def left_to_the_save() -> Iterator[None]:
    """Have validation pass over rules, for a caller that shows what the real save says."""
    token = _tries_saving.set(False)
    try:
        yield
    finally:
        _tries_saving.reset(token)


class DeclaredRule(BaseConstraint):
    """A rule of any form. The schema editor creates it once all that it names exists."""

    #: What ``create`` and ``drop`` call it.
    noun: ClassVar[str]
    #: The arguments of its own that were given, for migrations.
    options: dict[str, Any]

    def definition(self, model: type[Model]) -> str:
        """What follows its name in ``create``."""
        raise NotImplementedError

    def constraint_sql(self, model: Any, schema_editor: Any) -> Any:
        """It is no part of ``create table``."""
        return None

    def create_sql(self, model: Any, schema_editor: Any) -> Any:
        return None

    def remove_sql(self, model: Any, schema_editor: Any) -> Any:
        return None

    def validate(
        self,
        model: type[Model],
        instance: Model,
        exclude: Collection[str] | None = None,
        using: str | None = DEFAULT_DB_ALIAS,
    ) -> None:
        """Try saving the instance, and raise what this rule says against it.

        A model's first declared rule also speaks for the rules that the model does not declare.
        """
        using = using or DEFAULT_DB_ALIAS
        own = [it for it in model._meta.constraints if isinstance(it, DeclaredRule)]
        if not _tries_saving.get() or not _has_rules(connections[using]):
            return
        abort = None if _lacks_values(instance, exclude or ()) else _try_saving(instance, using)
        if abort is None:
            return
        refusing = abort.rule.lower()
        if refusing == self.name.lower():
            if not self._is_excluded(model, exclude or ()):
                raise self.violation(abort)
        elif own[:1] == [self] and all(refusing != rule.name.lower() for rule in own):
            raise validation_error(abort)

    def violation(self, abort: ariel.Abort) -> ValidationError:
        has_message = self.violation_error_message != self.default_violation_error_message
        is_wordless = not abort.message or abort.message.startswith("assertion failed: ")
        message = (
            self.get_violation_error_message() if has_message or is_wordless else abort.message
        )
        return ValidationError(message or "", code=self.violation_error_code)

    def _is_excluded(self, model: type[Model], exclude: Collection[str]) -> bool:
        """Whether every field that it names is left out of the validation."""
        words = set(re.findall(r"\w+", self.definition(model).lower()))
        fields = [it for it in model._meta.concrete_fields if str(it.column).lower() in words]
        named = [field.name for field in fields if not field.primary_key]
        return bool(named) and all(name in exclude for name in named)

    def _check(self, model: type[Model], connection: Any) -> list[checks.CheckMessage]:
        if not _has_rules(connection):
            problem = f"{self.name} needs the ENGINE ariel.django, and will not be created."
            return [checks.Warning(problem, obj=model, id="ariel.W001")]
        if not model._meta.managed:
            problem = f"{self.name} is declared on an unmanaged model, which migrations pass over."
            hint = "Declare it on a managed model, such as one that it reads."
            return [checks.Error(problem, hint=hint, obj=model, id="ariel.E001")]
        return []

    # Django 6's name for it.
    check = _check

    def deconstruct(self) -> tuple[str, Any, dict[str, Any]]:
        path, arguments, options = super().deconstruct()
        return path, arguments, {**options, **self.options}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, DeclaredRule):
            return NotImplemented
        return self.deconstruct() == other.deconstruct()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: name={self.name!r}>"


class Assertion(DeclaredRule):
    """``create assertion``: ``check`` must never be false.

    ``message`` is an SQL expression over the offending row. Forms show it, unless there is a
    ``violation_error_message``.
    """

    noun = "assertion"

    def __init__(
        self,
        *,
        name: str,
        check: str,
        message: str | None = None,
        deferrable: Deferrable | None = None,
        not_valid: bool = False,
        violation_error_code: str | None = None,
        violation_error_message: Any = None,
    ) -> None:
        super().__init__(
            name=name,
            violation_error_code=violation_error_code,
            violation_error_message=violation_error_message,
        )
        _require_sql(self, check=check, message=message or "")
        if not isinstance(deferrable, Deferrable | None):
            raise TypeError("Assertion.deferrable must be a Deferrable, or None.")
        self.options = _given(
            check=check, message=message, deferrable=deferrable, not_valid=not_valid
        )

    def definition(self, model: type[Model]) -> str:
        options = self.options
        clauses = [f"check ({_ended(options['check'])})"]
        if "message" in options:
            clauses.append(f"message ({_ended(options['message'])})")
        if "deferrable" in options:
            clauses.append(f"deferrable initially {options['deferrable'].value}")
        if "not_valid" in options:
            clauses.append("not valid")
        return " ".join(clauses)


class Rule(DeclaredRule):
    """``create rule`` on the model's table.

    ``after`` is its events, such as ``"insert or update of price"``, and ``body`` its statements.
    With ``for_each="statement"``, ``old_table`` and ``new_table`` name the changed rows.
    """

    noun = "rule"

    def __init__(
        self,
        *,
        name: str,
        after: str,
        body: str,
        when: str | None = None,
        for_each: str = "row",
        old_table: str | None = None,
        new_table: str | None = None,
        deferred: bool = False,
        violation_error_code: str | None = None,
        violation_error_message: Any = None,
    ) -> None:
        super().__init__(
            name=name,
            violation_error_code=violation_error_code,
            violation_error_message=violation_error_message,
        )
        _require_sql(self, after=after, body=body, when=when or "")
        if for_each not in ("row", "statement"):
            raise ValueError('Rule.for_each must be "row" or "statement".')
        if for_each == "row" and (old_table or new_table):
            raise ValueError('Rule.old_table and Rule.new_table need for_each="statement".')
        self.options = _given(
            after=after,
            body=body,
            when=when,
            for_each=for_each != "row" and for_each,
            old_table=old_table,
            new_table=new_table,
            deferred=deferred,
        )

    def definition(self, model: type[Model]) -> str:
        options = self.options
        clauses = ["deferred"] if "deferred" in options else []
        clauses.append(f"after {options['after']} on {quote(model._meta.db_table)}")
        sides = [side for side in ("old", "new") if f"{side}_table" in options]
        if sides:
            clauses.append("referencing")
            clauses += [f"{side} table as {quote(options[f'{side}_table'])}" for side in sides]
        clauses.append(f"for each {options.get('for_each', 'row')}")
        if "when" in options:
            clauses.append(f"when ({_ended(options['when'])})")
        body = _ended(options["body"])
        ending = "" if ariel.complete_statement(body) else ";"
        return f"{' '.join(clauses)} begin {body}{ending} end"


class MaterializedView(DeclaredRule):
    """``create materialized view``. Declare it on a model that it reads.

    ``name`` is its table, which a model with ``managed = False`` can read.
    """

    noun = "materialized view"

    def __init__(self, *, name: str, query: str) -> None:
        super().__init__(name=name)
        _require_sql(self, query=query)
        self.options = {"query": query}

    def definition(self, model: type[Model]) -> str:
        return f"as {self.options['query'].strip().rstrip(';')}"


def validation_error(abort: ariel.Abort) -> ValidationError:
    """A rule's refusal as a form would show it, whether or not a model declares the rule."""
    for model in apps.get_models():
        for rule in model._meta.constraints:
            if isinstance(rule, DeclaredRule) and rule.name.lower() == abort.rule.lower():
                return rule.violation(abort)
    return ValidationError(abort.message or str(abort))


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value}


def _require_sql(rule: DeclaredRule, **texts: object) -> None:
    for name, text in texts.items():
        if not isinstance(text, str):
            raise TypeError(f"{type(rule).__name__}.{name} must be SQL in a string.")


def _ended(sql: str) -> str:
    """Some SQL that more may follow, even if it ends in a comment."""
    return sql.strip() + ("\n" if "--" in sql else "")


def _has_rules(connection: Any) -> bool:
    return connection.Database is ariel


def _lacks_values(instance: Model, exclude: Collection[str]) -> bool:
    """Whether a field that is left out of the validation holds what cannot be saved."""
    for field in instance._meta.concrete_fields:
        if field.name in exclude and not field.generated:
            value = getattr(instance, field.attname)
            try:
                hasattr(value, "resolve_expression") or field.get_prep_value(value)
            except (TypeError, ValueError, ValidationError):
                return True
    return False


def _try_saving(instance: Model, using: str) -> ariel.Abort | None:
    """Write a copy of the instance and undo that, with no signal sent and no file stored."""
    trial: Any = copy.copy(instance)
    model = cast(Any, instance._meta.concrete_model)
    with transaction.atomic(using=using):
        try:
            for field in model._meta.concrete_fields:
                if not isinstance(field, FileField) and not field.generated:
                    field.pre_save(trial, trial._state.adding)
            trial._save_parents(model, using, None, ())
            trial._save_table(raw=True, cls=model, using=using)
        except (DataError, IntegrityError) as error:
            # The other constraints speak for themselves.
            return error.__cause__ if isinstance(error.__cause__, ariel.Abort) else None
        finally:
            transaction.set_rollback(True, using=using)
    return None
