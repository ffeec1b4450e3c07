"""Fixtures for testing a project's rules, and a report of the rules that no test fired."""

from __future__ import annotations

from collections import Counter
from collections.abc import Generator, Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import pytest

import ariel

START = datetime(2000, 1, 1)

_STEPS = pytest.StashKey[list[ariel.Step]]()
_FIRINGS = pytest.StashKey[dict[str, int]]()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addini("ariel_rules", "the files that the ariel_db fixture loads", type="paths")


def pytest_configure(config: pytest.Config) -> None:
    config.pluginmanager.register(_Coverage())


@pytest.fixture
def ariel_connection() -> Iterator[ariel.Connection]:
    """The database that ``ariel_db`` loads the rules into. Override it to register procedures."""
    connection = ariel.connect(":memory:", isolation_level=None)
    connection.execute("pragma foreign_keys = on")
    yield connection
    connection.close()


@pytest.fixture
def ariel_db(
    ariel_connection: ariel.Connection, request: pytest.FixtureRequest
) -> Iterator[ariel.Connection]:
    """A new database with the files of ``ariel_rules`` loaded, and a manual clock."""
    db = ariel_connection
    db.clock.set(START)
    for path in request.config.getini("ariel_rules"):
        db.load_rules(Path(path))
    names = [rule.name for rule in db.rules() if rule.state == "active"]
    with db.trace() as steps:
        request.node.stash[_STEPS] = steps
        yield db
    fired = Counter(step.rule for step in steps if isinstance(step, ariel.Firing))
    request.node.stash[_FIRINGS] = {name: fired[name] for name in names}


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, Any]:
    report = yield
    steps = item.stash.get(_STEPS, None)
    if report.failed and steps:
        report.sections.append(("Ariel's events and firings", "\n".join(map(str, steps))))
    # On the report, as that is what a worker process sends back.
    if report.when == "teardown" and _FIRINGS in item.stash:
        report.ariel_firings = item.stash[_FIRINGS]
    if report.when == "teardown" and steps is not None:
        del item.stash[_STEPS]
    return report


class _Coverage:
    def __init__(self) -> None:
        self.firings: Counter[str] = Counter()

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self.firings.update(getattr(report, "ariel_firings", {}))

    def pytest_terminal_summary(self, terminalreporter: pytest.TerminalReporter) -> None:
        if not self.firings:
            return
        unfired = [name for name, count in self.firings.items() if count == 0]
        fired = len(self.firings) - len(unfired)
        terminalreporter.section(f"Ariel: {fired} of {len(self.firings)} rules fired")
        for name in unfired:
            terminalreporter.line(f"no test fired {name}")
