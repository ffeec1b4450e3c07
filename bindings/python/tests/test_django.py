"""Runs the tests of the application in django_shop, as its developers would."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

MANAGE = Path(__file__).with_name("django_shop") / "manage.py"


@pytest.mark.parametrize(
    ("environment", "options", "verdict"),
    [
        ({"TEST_DATABASE": "test.db"}, [], "OK\n"),
        ({"START_METHOD": "spawn"}, ["--parallel", "2"], "OK\n"),
        ({}, [], "OK (skipped=1)\n"),
    ],
    ids=["in a file", "in parallel", "in memory"],
)
def test_the_application(tmp_path, environment, options, verdict):
    done = subprocess.run(
        [sys.executable, MANAGE, "test", "shop", *options],
        cwd=tmp_path,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "Ran 20 tests" in done.stderr, done.stderr
    assert verdict in done.stderr


def test_dbshell_needs_no_shell_on_the_path(tmp_path):
    done = subprocess.run(
        [sys.executable, MANAGE, "dbshell", "--", "select sum(value) from generate_series(1, 3)"],
        env=os.environ | {"PATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.stdout == "6\n", done.stderr


def test_migrations() -> None:
    """In a process of their own, as Django changes how every connection binds and reads values."""
    tests = Path(__file__).with_name("django_migrations.py")
    subprocess.run([sys.executable, "-m", "pytest", "-q", tests], check=True)
