"""Live queries: rows as cursors give them, callbacks that do anything, and ``async for``."""

import asyncio
import gc
import subprocess
import sys
import threading
import weakref
from decimal import Decimal

import pytest

import ariel

QUERY = "select v from t order by v"


@pytest.fixture
def path(tmp_path):
    db = ariel.connect(tmp_path / "app.db")
    db.executescript("pragma journal_mode = wal; create table t(v); create table log(v)")
    db.close()
    return tmp_path / "app.db"


@pytest.fixture
def db(path):
    connection = ariel.connect(path, isolation_level=None, check_same_thread=False)
    yield connection
    connection.close()


def test_a_commit_is_told_before_it_returns(path):
    db, changes = ariel.connect(path), []
    live = db.live("select v from t where v < :most order by v", {"most": 9}, changes.append)
    db.executemany("insert into t values (?)", [[3], [1], [10]])
    assert (live.rows, changes) == ([], [])
    db.commit()
    db.execute("delete from t")
    db.rollback()
    with db:
        db.execute("update t set v = 4 where v = 1")
    first, second = changes
    assert (first.added, first.removed, first.rows) == ([(1,), (3,)], [], [(1,), (3,)])
    assert (second.added, second.removed, second.rows) == ([(4,)], [(1,)], live.rows)
    assert second.edits == [("remove", 0, (1,)), ("insert", 1, (4,))]
    assert "run again" in live.explain()


def test_other_processes_are_heard_with_ariel_or_without(db, path):
    live = db.live(QUERY)
    for value, module in enumerate(["ariel", "sqlite3"]):
        code = f"import sys, {module} as m; m.connect(sys.argv[1]).executescript(sys.argv[2])"
        script = f"insert into t values ({value})"
        with subprocess.Popen([sys.executable, "-c", code, path, script]):
            assert db.wait(60)
        assert live.rows[-1] == (value,)
    assert "gap" in live.explain()


def test_rows_are_those_of_fetchall(path):
    ariel.register_converter("exact", lambda text: Decimal(text.decode()))
    db = ariel.connect(path, isolation_level=None, detect_types=ariel.PARSE_COLNAMES)
    db.row_factory, db.text_factory = ariel.Row, bytes
    query, changes = 'select v, v as "w [exact]", cast(v as blob) b, typeof(v) from t', []
    live = db.live(query, (), changes.append)
    db.execute("insert into t values (0.1), (7), ('12'), (null)")
    assert live.rows == changes[0].added == db.execute(query).fetchall()
    assert (live.rows[0]["w"], live.rows[2]["v"]) == (Decimal("0.1"), b"12")


def test_a_callback_may_fail_write_open_and_close(db, caplog):
    heard, opened = [], []

    def meddle(change):
        heard.append(last.rows)
        doomed.close()
        opened.append(db.live("select v from log", (), lambda it: heard.append(it.added)))
        db.execute("insert into log values ('written')")
        raise ZeroDivisionError

    db.live(QUERY, (), meddle)
    doomed = db.live(QUERY, (), heard.append)
    last = db.live(QUERY, (), lambda change: heard.append("last"))
    assert db.execute("insert into t(rowid, v) values (7, 1)").lastrowid == 7
    assert heard == [[(1,)], "last", [("written",)]]
    assert "ZeroDivisionError" in caplog.text and doomed.closed


def test_a_callback_may_close_the_connection(db):
    heard = []
    lives = [db.live(QUERY, (), lambda change: db.close()), db.live(QUERY, (), heard.append)]
    db.executescript("insert into t values (1)")
    assert heard == [] and all(live.closed for live in lives)
    with pytest.raises(ariel.ProgrammingError, match="closed"):
        db.live(QUERY)


def test_a_broken_query_ends_with_an_error_to_its_owner(db, caplog):
    errors = []
    told = db.live(QUERY, (), print, on_error=errors.append)
    db.live(QUERY, (), print)
    db.execute("drop table t")
    assert [str(error) for error in errors] == ["no such table: t"] and told.closed
    assert caplog.text.count("no such table: t") == 1
    with pytest.raises(ariel.OperationalError):
        told.rows  # noqa: B018


def test_bad_arguments_name_their_cause(db):
    for arguments, cause in [
        (["delete from t"], "only a select"),
        (["select w from t"], "no such column: w"),
        (["select ?"], "number of bindings"),
        (["select 1; select 2"], "one statement"),
        ([QUERY, (), 7], "callable"),
    ]:
        with pytest.raises((ariel.Error, TypeError), match=cause):
            db.live(*arguments)


def test_a_callback_may_come_in_place_of_the_parameters(db):
    changes = []
    db.live(QUERY, changes.append)
    db.execute("insert into t values (1)")
    assert changes[0].added == [(1,)]


def test_one_with_no_callback_goes_with_its_last_reference(db, path):
    log = path.with_name("app.db-ariel-live")
    gone = weakref.ref(db.live(QUERY))
    gc.collect()
    assert gone() is None and not log.exists()
    with db.live(QUERY, (), print):
        assert log.exists() == (sys.platform != "win32")
    assert not log.exists()


def test_threads_that_share_a_connection_hear_every_change_in_order(db):
    counts = []
    live = db.live("select count(*) from t", (), lambda change: counts.extend(change.added))

    def write():
        for _ in range(100):
            db.executescript("insert into t values (1)")

    threads = [threading.Thread(target=write) for _ in range(3)]
    for step in [threading.Thread.start, threading.Thread.join]:
        for thread in threads:
            step(thread)
    assert counts == [(count,) for count in range(1, 301)] and live.rows == [(300,)]


def test_async_for_hears_others_by_itself_until_the_query_ends(db, path):
    other = ariel.connect(path, isolation_level=None)

    async def follow():
        live, results = db.live(QUERY), []
        db.execute("insert into t values (1)")
        scripts = iter(["insert into t values (2)", "drop table t"])
        with pytest.raises(ariel.OperationalError, match="no such table"):
            async for change in live:
                results.append(change.rows)
                asyncio.get_running_loop().call_later(0.01, other.execute, next(scripts))
        quiet = db.live("select v from log")
        asyncio.get_running_loop().call_later(0.01, db.close)
        return results + [change async for change in quiet]

    assert asyncio.run(asyncio.wait_for(follow(), 60)) == [[(1,)], [(1,), (2,)]]


def test_an_iterator_outlasts_a_timeout(db):
    async def follow():
        changes = aiter(db.live(QUERY))
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(anext(changes), 0.01)
        db.execute("insert into t values (1)")
        return (await anext(changes)).rows

    assert asyncio.run(asyncio.wait_for(follow(), 60)) == [(1,)]


def test_every_row_has_a_renamed_columns_new_name(db):
    db.row_factory = ariel.Row
    db.execute("insert into t values (1)")
    live = db.live("select * from t")
    db.executescript("alter table t rename v to w; insert into t values (2)")
    assert [dict(row) for row in live.rows] == [{"w": 1}, {"w": 2}]


def test_commits_that_are_no_statements_are_delivered_too():
    db, other = ariel.connect(":memory:"), ariel.connect(":memory:")
    db.executescript("create table t(v); insert into t values (x'0000')")
    other.executescript("create table t(v); insert into t values (7)")
    image, live = db.serialize(), db.live(QUERY)
    with db.blobopen("t", "v", 1) as blob:
        blob.write(b"hi")
    assert live.rows == [(b"hi",)]
    db.deserialize(image)
    assert live.rows == [(b"\0\0",)]
    other.backup(db)
    assert live.rows == [(7,)]
