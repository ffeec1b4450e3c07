"""Times a file with no rules under this package and under the standard module, in turns.

Each figure is the least CPU time of the process over several rounds. Use a release build.
"""

import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

import ariel

ROUNDS = 9
ROWS = [(i, f"name {i}", i / 2) for i in range(50_000)]
INSERT = "insert into t(n, name, amount) values (?, ?, ?)"


def executemany(module, db):
    db.executemany(INSERT, ROWS)
    db.commit()


def execute(module, db):
    for row in ROWS:
        db.execute(INSERT, row)
    db.commit()


def execute_and_commit(module, db):
    for row in ROWS[:5000]:
        db.execute(INSERT, row)
        db.commit()


def fetchall(module, db):
    db.execute("select * from t").fetchall()


def iterate(module, db):
    for _ in db.execute("select * from t"):
        pass


def iterate_named_rows(module, db):
    db.row_factory = module.Row
    for row in db.execute("select * from t"):
        row["amount"]


def fetchone_by_key(module, db):
    for key in range(1, 20_000):
        db.execute("select * from t where id = ?", (key,)).fetchone()


def seconds(module, workload):
    with tempfile.TemporaryDirectory() as folder, closing(module.connect(Path(folder, "t"))) as db:
        db.executescript("""
            pragma journal_mode = wal; pragma synchronous = off;
            create table t(id integer primary key, n int, name text, amount real);
        """)
        executemany(module, db)
        start = time.process_time()
        workload(module, db)
        return time.process_time() - start


print(f"SQLite {sqlite3.sqlite_version} in sqlite3, and {ariel.sqlite_version} in ariel")
for workload in (
    executemany,
    execute,
    execute_and_commit,
    fetchall,
    iterate,
    iterate_named_rows,
    fetchone_by_key,
):
    rounds = [(seconds(sqlite3, workload), seconds(ariel, workload)) for _ in range(ROUNDS)]
    standard, ours = (min(times) for times in zip(*rounds, strict=True))
    times = f"{standard * 1e3:7.1f} ms {ours * 1e3:7.1f} ms"
    print(f"{workload.__name__:20} {times} {ours / standard:5.2f}")
