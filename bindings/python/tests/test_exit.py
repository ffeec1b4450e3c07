"""Callbacks that run while the interpreter exits."""

import subprocess
import sys

import pytest

PROLOGUE = """
import os, threading, time, ariel
db = ariel.connect(":memory:", check_same_thread=False, isolation_level=None)
db.execute("create table t(v)")
started = threading.Event()

def pause(result=None):
    started.set()
    time.sleep(0.001)
    return result

class Tally:
    def step(self, v): pause()
    def finalize(self): return pause(1)

class Adapted:
    def __conform__(self, protocol): return pause(1)

def endless():
    while True:
        yield pause((1,))

def work():
    while True:
        db.execute("insert into t values ('a'), ('b')")
        db.execute(query, parameters).fetchall()
        db.execute("delete from t")

query, parameters = "select * from t", ()
"""
RULE = "db.execute('create rule r after insert on t begin %s; end')"
CALLBACKS = {
    "function": "db.create_function('f', 0, pause); query = 'select f()'",
    "aggregate": "db.create_aggregate('f', 1, Tally); query = 'select f(v) from t'",
    "collation": "db.create_collation('c', lambda *_: pause(0)); query += ' order by v collate c'",
    "authorizer": "db.set_authorizer(lambda *_: pause(0)); work = lambda: "
    "[db.execute(f'select {n}') for n in range(10**6)]",
    "progress": "db.set_progress_handler(pause, 1)",
    "trace": "db.set_trace_callback(pause)",
    "procedure": "db.procedure(pause); " + RULE % "call pause()",
    "listener": "db.listener(pause); " + RULE % "notify n (v = 1)",
    "row_factory": "db.row_factory = lambda _, row: pause(row)",
    "text_factory": "db.text_factory = pause",
    "adapter": "query, parameters = 'select ?', [Adapted()]",
    "parameters": "work = lambda: db.executemany('insert into t values (?)', endless())",
}
# Its destructor runs while Python finalizes, and gives the daemon thread time to want the GIL.
EPILOGUE = """
threading.Thread(target=work, daemon=True).start()
started.wait()

class Last:
    def __del__(self, sleep=time.sleep, db=db, write=os.write):
        sleep(0.05)
        try:
            db.close()
        except Exception:
            pass
        write(1, b"done")

import sys
sys.last = Last()
"""


def run(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert done.returncode == 0 and b"panic" not in done.stderr, done.stderr
    return done.stdout


@pytest.mark.parametrize("kind", CALLBACKS)
def test_a_daemon_thread_is_in_a_callback(kind):
    assert run(PROLOGUE + CALLBACKS[kind] + EPILOGUE) == b"done"


def test_a_destructor_runs_callbacks():
    script = """
import os, sys, ariel

class Last:
    def __init__(self):
        self.db = db = ariel.connect(":memory:")
        db.create_function("huge", 0, lambda: 2**70)
        db.create_function("twice", 1, lambda v: 2 * v)
        db.procedure("fussy")(lambda v: 1 / v)
        db.load_rules("create table t(v); define rule r on append t then call fussy(t.v)")

    def __del__(self, write=os.write, Exception=Exception):
        for sql in "select huge()", "insert into t values (0)", "insert into t values (twice(2))":
            try:
                self.db.execute(sql)
            except Exception:
                write(1, b"failed ")
        write(1, b"%d" % self.db.execute("select sum(v) from t").fetchone())

sys.last = Last()
"""
    assert run(script) == b"failed failed 4"
