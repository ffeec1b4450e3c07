"""A subscription's statements and its loop."""

import threading

import pytest

import ariel

SETUP = """
    create table member(name);
    create table sent(who);
    create rule greet after insert on member begin notify welcome (who = new.name); end;
    create subscription mail for welcome;
"""


@pytest.fixture
def path(tmp_path):
    db = ariel.connect(tmp_path / "app.db")
    db.executescript(f"pragma journal_mode = wal; {SETUP}")
    db.close()
    return tmp_path / "app.db"


def join(db, *names):
    with db:
        db.executemany("insert into member values (?)", [[name] for name in names])


def test_receive_commits_its_lease_and_acknowledge_is_a_write_like_any_other(path):
    db = ariel.connect(path)
    join(db, "Ann", "Bob")
    cursor = db.execute("receive from mail limit :n lease :time seconds", {"n": 1, "time": 30})
    assert [column[0] for column in cursor.description][::4] == ["id", "attempt"]
    assert cursor.fetchall() == [(1, "welcome", "greet", '{"who":"Ann"}', 1)]
    assert not db.in_transaction
    cursor = db.execute("acknowledge mail (?, ?)", [1, 2])
    assert (cursor.rowcount, cursor.description, db.in_transaction) == (2, None, True)
    db.rollback()
    assert db.executemany("acknowledge mail (?)", [[1], [1]]).rowcount == 1
    with pytest.raises(ariel.Error, match="no notice has had the id 9"):
        db.execute("retry mail (?)", [9])


def test_a_handlers_writes_commit_with_the_acknowledgement_or_not_at_all(path, caplog):
    db = ariel.connect(path)
    db.clock.set(0)
    join(db, "Ann", "Bob")

    def send(notice):
        db.execute("insert into sent values (?)", [notice.values["who"]])
        if notice.id == 1 and notice.attempt == 1:
            raise OSError("no mail today")

    db.consume("mail", send, idle=0)
    assert "no mail today" in caplog.text
    assert ariel.connect(path).execute("select * from sent").fetchall() == [("Bob",)]
    db.clock.advance(1)
    db.consume("mail", send, idle=0)
    assert db.execute("select * from sent").fetchall() == [("Bob",), ("Ann",)]
    assert db.execute("select count(*) from ariel_notice").fetchone() == (0,)


def test_a_worker_wakes_for_another_connections_commit(path):
    stop, heard = threading.Event(), []

    def work():
        handle = lambda notice: (heard.append(notice.values), stop.set())  # noqa: E731
        ariel.connect(path).consume("mail", handle, stop=stop, idle=60)

    worker = threading.Thread(target=work)
    worker.start()
    join(ariel.connect(path), "Ann")
    worker.join()
    assert heard == [{"who": "Ann"}]


def test_wait_reports_each_commit_once(path):
    db = ariel.connect(path)
    assert [db.wait(0), db.wait(0.02)] == [True, False]
    join(ariel.connect(path), "Ann")
    assert [db.wait(), db.wait(0)] == [True, False]


def test_a_dump_keeps_what_waits(path):
    db, copy = ariel.connect(path), ariel.connect(":memory:")
    join(db, "Ann")
    copy.executescript("\n".join(db.iterdump()))
    join(copy, "Bob")
    assert [row[0] for row in copy.execute("receive from mail")] == [1, 2]


def test_a_refused_commit_is_logged(path, caplog):
    db = ariel.connect(path)
    db.execute("create assertion quiet check (not exists (select * from sent)) initially deferred")
    join(db, "Ann")
    db.consume("mail", lambda _: db.execute("insert into sent values ('Ann')"), idle=0)
    assert "could not be acknowledged: rule quiet" in caplog.text
