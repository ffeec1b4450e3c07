"""The standard module's interface, threads and signals."""

import json
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import ariel

FOREVER = "with recursive n(i) as (select 1 union all select i + 1 from n) select max(i) from n"

#: Each is among the differences that the manual lists.
DIFFERENT = {
    "test_disallow_instantiation",
    "test_optimized_unicode",
    "test_shared_cache_deprecated",
}


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the differences are those from 3.11")
def test_cpythons_own_tests(tmp_path):
    script = Path(__file__).with_name("standard_suite.py")
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout.splitlines()[-1])
    assert result["run"] > 400
    assert {name.rpartition(".")[2] for name in result["failed"]} == DIFFERENT, done.stderr


def test_without_autocommit_a_transaction_is_always_open(tmp_path):
    db = ariel.connect(tmp_path / "t.db", autocommit=False)
    db.execute("create table kept(v)")
    db.commit()
    db.executescript("create table lost(v)")
    assert db.in_transaction
    db.close()
    db = ariel.connect(tmp_path / "t.db", autocommit=True)
    assert db.execute("select name from sqlite_master").fetchall() == [("kept",)]
    db.execute("insert into kept values (1)")
    assert not db.in_transaction
    db.execute("begin")
    db.commit()
    assert db.in_transaction
    db.autocommit = True
    assert not db.in_transaction


def test_another_thread_runs_meanwhile_and_can_interrupt(db):
    threading.Timer(0.05, db.interrupt).start()
    with pytest.raises(ariel.OperationalError, match="interrupted"):
        db.execute(FOREVER)


@pytest.mark.parametrize("sql", [FOREVER, "insert into account values (2, 5)"])
def test_ctrl_c_interrupts_queries_and_rules(db, sql):
    db.execute("set limit depth 1000000000")
    db.execute("set limit rows 1000000000")
    with pytest.warns(ariel.RuleWarning):
        db.execute(
            "define rule spin if account.id = 2 then replace account (balance = balance + 1)"
        )
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()
        with pytest.raises(KeyboardInterrupt):
            db.execute(sql)
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert db.execute("select count(*) from account").fetchone() == (1,)


def test_threads_share_a_connection_whose_rules_call_python():
    db = ariel.connect(":memory:", check_same_thread=False, isolation_level=None)
    db.create_function("twice", 1, lambda v: 2 * v)
    db.load_rules("""
        create table t(id integer primary key, v); create table log(v);
        define rule positive if t.v < 0 then abort t.v;
        define rule logged on append t then append log (twice(t.v));
    """)

    def work(v):
        row = db.execute("insert into t(v) values (?)", [v]).lastrowid
        assert db.execute("select v from t where id = ?", [row]).fetchone() == (v,)
        with pytest.raises(ariel.Abort) as raised:
            db.execute("insert into t(v) values (?)", [-v])
        assert raised.value.message == str(-v)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(1, 301)))
    assert db.execute("select sum(v) from log").fetchone() == (300 * 301,)
