"""The methods of a connection that the standard module has no word for."""

from __future__ import annotations

import inspect
import logging
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any, TypeVar, overload

from . import _native
from ._errors import RuleWarning
from ._live import LiveMethods
from ._reports import DryRun, Notification, Rule, RuleChange, SlowRule, Step
from ._worker import WorkerMethods

Procedure = TypeVar("Procedure", bound=Callable[..., object])
Listener = TypeVar("Listener", bound=Callable[[Notification], object])


class _Subscribers:
    """The application's code. It holds no reference to the connection, which thus closes as soon
    as it is dropped."""

    def __init__(self) -> None:
        self.procedures: dict[str, Callable[..., object]] = {}
        self.listeners: list[tuple[str | None, Callable[[Notification], object]]] = []
        self.traces: list[tuple[list[Step], bool]] = []

    def call(self, name: str, arguments: tuple[Any, ...]) -> None:
        self.procedures[name](*arguments)

    def receive(self, reports: list[Notification | SlowRule | Step | RuleWarning | None]) -> None:
        for report in reports:
            if isinstance(report, Notification):
                self._notify(report)
            elif isinstance(report, SlowRule):
                logging.getLogger("ariel").warning("%s", report, extra={"slow_rule": report})
            elif isinstance(report, Step):
                for steps, _ in self.traces:
                    steps.append(report)
        # Last, as a filter may make an exception of one.
        for report in reports:
            if isinstance(report, RuleWarning):
                warnings.warn(report, stacklevel=_depth_of_caller())

    def _notify(self, notification: Notification) -> None:
        for name, listener in tuple(self.listeners):
            if name is None or name == notification.name.lower():
                try:
                    listener(notification)
                except Exception:
                    # The write has committed, and must not seem to have failed.
                    logging.getLogger("ariel").exception("listener %r failed", listener)


def _depth_of_caller() -> int:
    frame = inspect.currentframe()
    depth = 0
    while frame and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
        depth += 1
    return depth


def _script(rules: str | os.PathLike[str]) -> str:
    return rules if isinstance(rules, str) else Path(rules).read_text(encoding="utf-8")


class Clock:
    """The clock that rules read. It is stored in the file."""

    __module__ = "ariel"

    def __init__(self, connection: _native.Connection) -> None:
        self._connection = connection

    def now(self) -> datetime:
        (seconds,) = _native.Cursor(self._connection).execute("select clock()").fetchone()
        return datetime.fromtimestamp(seconds, timezone.utc)

    def set(self, moment: datetime | float | None = None) -> None:
        """Make it manual, at this moment or where it stands. A naive datetime is in UTC."""
        if isinstance(moment, datetime):
            moment = moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()
        at = "" if moment is None else f" at {moment:.6f}"
        self._connection._run(f"set clock manual{at}")

    def advance(self, duration: timedelta | float) -> None:
        """Move a manual clock forward, and meet the deadlines on the way."""
        seconds = duration.total_seconds() if isinstance(duration, timedelta) else duration
        if seconds < 0:
            raise ValueError("the clock cannot be advanced by a negative duration")
        self._connection._run(f"advance clock {seconds:.6f}")

    def use_system(self) -> None:
        self._connection._run("set clock system")


class RuleMethods(WorkerMethods, LiveMethods):
    def _attach(self) -> None:
        self._subscribers = _Subscribers()
        self._switchboard = None
        _native.attach(self, self._subscribers.receive, self._subscribers.call)

    @contextmanager
    def transition(self) -> Iterator[None]:
        """Make the block's writes one transition: rules see their net effect when it ends.

        It is undone if the block raises, or a rule aborts. It begins and commits a transaction
        exactly when a single write would.
        """
        self._begin_implicitly()
        _native.begin_transition(self)
        try:
            yield
        except BaseException:
            if self._is_open:
                _native.end_transition(self, False)
            raise
        _native.end_transition(self, True)

    def execute_without_firing(self, script: str) -> None:
        """Run data statements as one transition that fires no rule's action.

        Maintained tables and materialized views follow, and assertions must hold afterwards. It
        begins and commits a transaction exactly when a single write would.
        """
        self._begin_implicitly()
        _native.execute_without_firing(self, script)

    def load_rules(self, rules: str | os.PathLike[str]) -> None:
        """Run a file of rules, given as text or as a ``Path``, whole or not at all.

        A rule that is unchanged or only reformatted does not fire again, and any other is replaced.
        """
        _native.load_rules(self, _script(rules))

    def sync_rules(
        self, rules: str | os.PathLike[str], *, dry_run: bool = False
    ) -> list[RuleChange]:
        """Make the stored rules those of a script, given as text or as a ``Path``.

        It is done whole or not at all, and with ``dry_run`` then rolled back. A rule whose
        condition is unchanged does not fire again for the matches that it had.
        """
        return _native.sync_rules(self, _script(rules), dry_run)

    def log_slow_rules(self, threshold: timedelta | float | None) -> None:
        """Warn the ``ariel`` logger of each firing, or test of a condition, that takes this long.

        A number is in seconds. ``None`` stops it.
        """
        if isinstance(threshold, int | float):
            threshold = timedelta(seconds=threshold)
        _native.log_slow_rules(self, threshold)

    def rules(self) -> list[Rule]:
        """The stored rules, in the order in which they were defined."""
        return _native.rules(self)

    def materialized_views(self) -> list[str]:
        """Their names. To SQLite, each is a table."""
        return [rule.name for rule in self.rules() if rule.form == "materialized view"]

    @overload
    def procedure(self, name: str, /) -> Callable[[Procedure], Procedure]: ...
    @overload
    def procedure(self, function: Procedure, /) -> Procedure: ...
    def procedure(self, subject: Any, /) -> Any:
        """Decorate what ``call name (...)`` runs. It may read the database, and not change it.

        If it raises, the write is undone and raises the same.
        """

        def register(function: Procedure) -> Procedure:
            name = (subject if isinstance(subject, str) else function.__name__).lower()
            _native.create_procedure(self, name)
            self._subscribers.procedures[name] = function
            return function

        return register if isinstance(subject, str) else register(subject)

    @overload
    def listener(self, name: str, /) -> Callable[[Listener], Listener]: ...
    @overload
    def listener(self, function: Listener, /) -> Listener: ...
    def listener(self, subject: Any, /) -> Any:
        """Decorate what hears ``notify`` after the commit: those of one name, or all."""

        def register(function: Listener) -> Listener:
            self._check()
            name = subject.lower() if isinstance(subject, str) else None
            self._subscribers.listeners.append((name, function))
            return function

        return register if isinstance(subject, str) else register(subject)

    def remove_listener(self, function: Callable[[Notification], object]) -> None:
        listeners = self._subscribers.listeners
        listeners[:] = [entry for entry in listeners if entry[1] != function]

    def dry_run(self, sql: str, parameters: Sequence[Any] | Mapping[str, Any] = ()) -> DryRun:
        """Run a statement with its rules, deferred ones too, and roll it all back."""
        if not isinstance(parameters, Mapping):
            return _native.dry_run(self, sql, [], list(parameters))
        names = self._parameter_names(sql)
        return _native.dry_run(self, sql, names, [parameters[name[1:]] for name in names])

    @contextmanager
    def trace(self, *, details: bool = False) -> Iterator[list[Step]]:
        """Give a list that gathers the block's events and firings.

        ``details`` adds tokens and matches, to every trace that is open.
        """
        entry: tuple[list[Step], bool] = ([], details)
        traces = self._subscribers.traces
        self._check()
        traces.append(entry)
        self._update_trace()
        try:
            yield entry[0]
        finally:
            traces[:] = [other for other in traces if other is not entry]
            if self._is_open:
                self._update_trace()

    def _update_trace(self) -> None:
        traces = self._subscribers.traces
        _native.set_trace(self, bool(traces), any(details for _, details in traces))

    @property
    def clock(self) -> Clock:
        return Clock(self)

    def tick(self) -> None:
        """Meet the deadlines that have passed, and update live queries, as a write does."""
        self._run("tick")

    def next_deadline(self) -> timedelta | None:
        """How long until ``tick`` has work, or None if it never will unless more is written."""
        seconds = _native.next_deadline(self)
        return None if seconds is None else timedelta(seconds=seconds)
