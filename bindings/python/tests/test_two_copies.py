"""One file, open through this module and the standard one, which has a SQLite of its own."""

import os
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

import ariel

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's locks")
each_journal = pytest.mark.parametrize("journal", ["delete", "wal"])
each_way = pytest.mark.parametrize(("first", "second"), [(ariel, sqlite3), (sqlite3, ariel)])


def create(path, journal="delete"):
    with closing(ariel.connect(path)) as db:
        db.executescript(f"pragma journal_mode = {journal}; create table t(v)")
    return path


def connect(module, path, timeout=0):
    db = module.connect(path, isolation_level=None, timeout=timeout)
    db.execute("pragma synchronous = off")
    return db


def values(module, path):
    with closing(connect(module, path)) as db:
        return [v for (v,) in db.execute("select v from t order by v")]


def another_program_runs(path, sql):
    script = "import sqlite3, sys; sqlite3.connect(sys.argv[1], 0).executescript(sys.argv[2])"
    done = subprocess.run([sys.executable, "-c", script, path, sql], capture_output=True)
    assert done.returncode == 0 or b"locked" in done.stderr, done.stderr
    return done.returncode == 0


def descriptors(folder):
    links = [os.path.realpath(entry.path) for entry in os.scandir("/proc/self/fd")]
    return sum(link.startswith(str(folder)) for link in links)


@each_way
def test_a_look_loses_no_later_commit(tmp_path, first, second):
    path = create(tmp_path / "a.db", "wal")
    with closing(connect(first, path)) as db:
        db.execute("insert into t values (1)")
        assert values(second, path) == [1]
        db.execute("insert into t values (2)")
        assert another_program_runs(path, "insert into t values (3)")
        db.execute("insert into t values (4)")
    assert values(ariel, path) == [1, 2, 3, 4]
    assert os.listdir(tmp_path) == ["a.db"]


@each_way
@each_journal
def test_a_write_lock_outlasts_the_other_copy_and_excludes_it(tmp_path, first, second, journal):
    path = create(tmp_path / "a.db", journal)
    with closing(connect(first, path)) as db:
        db.execute("begin immediate")
        second.connect(path).close()
        with closing(second.connect(f"file:{path}?mode=ro", uri=True)) as reader:
            reader.execute("select * from t").fetchall()
        with closing(connect(second, path)) as other, pytest.raises(ariel.Error, match="locked"):
            other.execute("begin immediate")
        assert not another_program_runs(path, "begin immediate")
    assert another_program_runs(path, "begin exclusive")


@each_journal
def test_threads_that_open_write_and_close(tmp_path, journal):
    path = create(tmp_path / "a.db", journal)

    def work(module):
        for _ in range(50):
            with closing(connect(module, path, 60)) as db:
                db.execute("insert into t select count(*) from t")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, [ariel, sqlite3] * 2))
    assert values(ariel, path) == list(range(200))


def test_connections_share_their_locks(tmp_path):
    path = create(tmp_path / "a.db")
    with closing(ariel.connect(f"file:{path}?mode=ro", uri=True)) as reader:
        reader.execute("begin").execute("select * from t").fetchall()
        with closing(connect(ariel, path)) as writer:
            writer.execute("begin immediate")
            assert not another_program_runs(path, "begin immediate")
        assert another_program_runs(path, "begin immediate")
        assert not another_program_runs(path, "begin exclusive")
        reader.rollback()
        assert another_program_runs(path, "begin exclusive")
    assert descriptors(tmp_path) == 0


def test_a_reader_that_closes_keeps_no_other_reader_out(tmp_path):
    path = create(tmp_path / "a.db")
    script = """import sys, ariel
for _ in range(2000):
    db = ariel.connect(sys.argv[1])
    db.execute("select * from t").fetchall()
    db.close()"""
    with subprocess.Popen([sys.executable, "-c", script, path]) as reader:
        while reader.poll() is None:
            assert values(sqlite3, path) == []
    assert reader.returncode == 0


def test_descriptors_do_not_pile_up(tmp_path):
    path = create(tmp_path / "a.db", "wal")
    with closing(connect(sqlite3, path)) as db:
        db.execute("select * from t").fetchall()
        values(ariel, path)
        held = descriptors(tmp_path)
        for _ in range(20):
            values(ariel, path)
        assert descriptors(tmp_path) == held
    values(ariel, path)
    assert descriptors(tmp_path) == 0


def test_files_that_another_program_holds_do_not_pile_up(tmp_path):
    paths = [create(tmp_path / f"{n}.db", "wal") for n in range(30)]
    script = """import sqlite3, sys
held = [sqlite3.connect(path).execute("select * from t") for path in sys.argv[1:]]
print(flush=True); sys.stdin.read()"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, *paths], **pipes) as holder:
        holder.stdout.readline()
        for path in paths:
            values(ariel, path)
        assert descriptors(tmp_path) <= 16 * 2


@each_journal
def test_a_forked_child_neither_releases_locks_nor_keeps_them(tmp_path, journal):
    path = create(tmp_path / "a.db", journal)
    script = """import os, sys, time, ariel
db = ariel.connect(sys.argv[1])
db.execute("begin immediate")
if os.fork() == 0:
    db.close()
    os._exit(0)
os.wait()
if os.fork() == 0:
    print(os.getpid(), flush=True)
time.sleep(60)"""
    with subprocess.Popen([sys.executable, "-c", script, path], stdout=subprocess.PIPE) as parent:
        child = int(parent.stdout.readline())
        try:
            assert not another_program_runs(path, "begin immediate")
            parent.kill()
            parent.wait()
            assert another_program_runs(path, "begin immediate")
        finally:
            parent.kill()
            os.kill(child, signal.SIGKILL)
