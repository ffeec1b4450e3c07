"""What Ariel tells of rows, firings and rules."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from ._errors import Abort


class Record(dict[str, Any]):
    """A row's columns, under the name of its variable, table or notification.

    Columns that no rule reads may be left out.
    """

    def __init__(self, name: str, fields: Mapping[str, Any]) -> None:
        super().__init__(fields)
        self.name = name


@dataclass(frozen=True)
class Match:
    """One row for each of a rule's variables: ``match["emp"]["sal"]``."""

    rows: dict[str, Record]
    #: For the variables that range over replaced rows.
    previous: dict[str, Record]

    def __getitem__(self, variable: str) -> Record:
        return self.rows[variable]


def match_of(rows: list[Record], previous: list[Record]) -> Match:
    return Match({row.name: row for row in rows}, {row.name: row for row in previous})


@dataclass(frozen=True)
class Step:
    """One step in the way of a write through the rules."""

    text: str = field(repr=False)

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class RowEvent(Step):
    """A row's net change. Its ``kind`` is ``append``, ``replace`` or ``delete``."""

    table: str
    kind: str
    old: Record | None
    new: Record | None


@dataclass(frozen=True)
class Firing(Step):
    """One firing of a rule."""

    rule: str
    matches: list[Match]
    #: The rule whose firing made it pending, if one did.
    cause: str | None
    depth: int


@dataclass(frozen=True)
class Notification:
    """What a rule's ``notify`` said."""

    rule: str
    values: Record

    @property
    def name(self) -> str:
        return self.values.name

    def __getitem__(self, column: str) -> Any:
        return self.values[column]


@dataclass(frozen=True)
class Rule:
    """A stored rule, and what it has done on this connection, undone firings included."""

    name: str
    #: ``rule``, ``row rule``, ``statement rule``, ``assertion`` or ``materialized view``.
    form: str
    ruleset: str
    priority: float
    #: ``active``, ``inactive``, ``asleep`` or ``broken``.
    state: str
    text: str
    firings: int
    matches: int
    #: The table that it maintains, while it is active.
    maintains: str | None = None
    #: In its condition and its action.
    time: timedelta = timedelta()
    #: By its condition, and by its statements' scans of whole tables.
    rows_read: int = 0
    rows_written: int = 0


@dataclass(frozen=True)
class RuleChange:
    """What ``sync_rules`` does to one rule."""

    #: ``create``, ``replace``, ``drop``, ``activate`` or ``deactivate``.
    kind: str
    rule: str

    def __str__(self) -> str:
        return f"{self.kind} {self.rule}"


@dataclass(frozen=True)
class SlowRule:
    """One step of a rule's that took too long. A log record has it as ``slow_rule``."""

    text: str = field(repr=False)
    rule: str
    #: ``matching`` or ``firing``.
    stage: str
    time: timedelta
    rows_read: int
    rows_written: int

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class DryRun:
    """What a statement would do. An assertion that fails shows every event and firing."""

    text: str = field(repr=False)
    events: list[RowEvent]
    firings: list[Firing]
    #: What the statement, or a commit after it, would raise.
    error: BaseException | None

    def __str__(self) -> str:
        return self.text

    def assert_accepted(self) -> DryRun:
        __tracebackhide__ = True
        return self._expect(self.error is None, "the statement to be accepted")

    def assert_refused_by(self, rule: str) -> DryRun:
        __tracebackhide__ = True
        refused = isinstance(self.error, Abort) and self.error.rule.lower() == rule.lower()
        return self._expect(refused, f"rule {rule} to refuse the statement")

    def assert_fired(self, *rules: str) -> DryRun:
        """Exactly these rules must fire, in this order."""
        __tracebackhide__ = True
        fired = [firing.rule.lower() for firing in self.firings]
        return self._expect(fired == [rule.lower() for rule in rules], f"the firings {list(rules)}")

    def _expect(self, holds: bool, what: str) -> DryRun:
        __tracebackhide__ = True
        if not holds:
            raise AssertionError(f"expected {what}, but:\n{self}")
        return self
