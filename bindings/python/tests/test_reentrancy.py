"""Each kind of callback does each thing to its own connection, at each of its calls."""

import contextlib
import itertools
import sqlite3

import pytest

import ariel

SCHEMA = """
    create table t(id integer primary key, g text, v int);
    create table log(id);
    create table late(id);
    create table free(v);
    insert into t values (1, 'a', 1);
    create materialized view sums as select g, sum(v) as v, tally(v) as n from t group by g;
    define rule picky if same(t.v) < 0 and t.g > 'A' collate plain then abort;
    define rule ordered if t.g = 'zz' collate plain then abort;
    create rule logged after insert on t begin
      insert into log select same(new.id); call procedure(); notify added (id = new.id);
    end;
    create rule lately deferred after insert on t begin
      call procedure(); insert into late values (same(new.id));
    end;
"""
KINDS = ["function", "aggregate", "collation", "procedure", "listener", "trace", "progress"]
KINDS += ["authorizer", "converter", "row_factory"]
ids = itertools.count(100)


class Subject:
    """A connection with every callback. The one of `kind` acts at its call number `turn`."""

    def __init__(self, path, kind, action):
        self.kind, self.action, self.turn = kind, action, -1
        self.errors = []
        self.db = ariel.connect(path, isolation_level=None, timeout=0)
        self.db.execute("pragma synchronous = off")
        self.register()

    def called(self, kind, result=None):
        if kind == self.kind:
            self.turn -= 1
            if self.turn == -1:
                try:
                    self.action(self)
                except BaseException as error:
                    self.errors.append(error)
                    raise
        return result

    def register(self):
        db, called = self.db, self.called

        class Tally:
            count = 0

            def step(self, _):
                self.count += called("aggregate", 1)

            def finalize(self):
                return called("aggregate", self.count)

        db.procedure("procedure")(lambda: called("procedure"))
        self.listener = db.listener(lambda _: called("listener"))
        db.set_trace_callback(lambda _: called("trace"))
        if self.kind == "progress":
            db.set_progress_handler(lambda: called("progress"), 10)
        db.set_authorizer(lambda *_: called("authorizer", ariel.SQLITE_OK))
        db.text_factory = lambda text: called("converter", text.decode())
        db.row_factory = lambda _, row: called("row_factory", row)
        # SQLite refuses these while a statement runs.
        with contextlib.suppress(ariel.OperationalError):
            db.create_collation("plain", lambda a, b: called("collation", (a > b) - (a < b)))
        with contextlib.suppress(ariel.OperationalError):
            db.create_function("same", 1, lambda v: called("function", v), deterministic=True)
        with contextlib.suppress(ariel.OperationalError):
            db.create_aggregate("tally", 1, Tally)

    def insert(self):
        sql = "insert into t values (?, 'a', same(2)), (?, 'b', 3) returning g"
        self.db.execute(sql, [next(ids), next(ids)]).fetchall()


def remove_all(subject):
    db = subject.db
    db.remove_listener(subject.listener)
    db.set_trace_callback(None)
    db.set_progress_handler(None, 0)
    db.set_authorizer(None)
    db.create_collation("plain", None)


def define_and_write(subject):
    subject.db.create_function(f"fresh{next(ids)}", 0, int)
    subject.db.execute("insert into free values (1)")


def define_and_inspect(subject):
    subject.db.create_function(f"fresh{next(ids)}", 0, int)
    subject.db.rules()


def trace(subject):
    with subject.db.trace(details=True):
        subject.db.execute("select * from sums").fetchall()


def transition(subject):
    with subject.db.transition():
        subject.insert()


def fail(subject):
    raise KeyboardInterrupt


def sql(text):
    return lambda subject: subject.db.execute(text).fetchall()


ACTIONS = {
    "replace all": Subject.register,
    "remove all": remove_all,
    "close": lambda subject: subject.db.close(),
    "raise": fail,
    "read": sql("select same(v), tally(v) from t order by g collate plain"),
    "write": Subject.insert,
    "write unwatched": sql("insert into free values (1)"),
    "define and write": define_and_write,
    "define and inspect": define_and_inspect,
    "commit": sql("commit"),
    "rollback": sql("rollback"),
    "savepoint": sql("savepoint s"),
    "create": sql("create table if not exists other(v)"),
    "define": sql("create or replace rule extra after delete on t begin abort; end"),
    "check": sql("check rules"),
    "why": sql("why rule picky"),
    "process": sql("process rules"),
    "trace": trace,
    "transition": transition,
    "rules": lambda subject: subject.db.rules(),
    "load_rules": lambda subject: subject.db.load_rules("delete from free"),
    "dry_run": lambda subject: subject.db.dry_run("delete from t"),
    "quiet": lambda subject: subject.db.execute_without_firing("delete from free"),
    "deadline": lambda subject: subject.db.next_deadline(),
    "serialize": lambda subject: subject.db.deserialize(subject.db.serialize()),
}


def assert_consistent(path):
    with contextlib.closing(sqlite3.connect(path, timeout=0)) as db:

        def rows(query):
            return sorted(db.execute(query))

        assert rows("select * from sums") == rows("select g, sum(v), count(*) from t group by g")
        assert rows("select * from log") == rows("select id from t where id > 1")
        assert rows("select * from late") == rows("select id from t where id > 1")


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    path = tmp_path_factory.mktemp("image") / "a.db"
    with contextlib.closing(Subject(path, None, None).db) as db:
        db.load_rules(SCHEMA)
    return path.read_bytes()


def try_at(path, kind, action, turn):
    """Says whether the callback was called that often."""
    subject = Subject(path, kind, action)
    subject.turn = turn
    db = subject.db
    steps = [subject.insert, lambda: db.execute("begin"), subject.insert, db.commit]
    for step in steps:
        try:
            step()
        except (ariel.Error, KeyboardInterrupt) as error:
            subject.errors.append(error)
    reached, subject.turn = subject.turn < 0, -1
    # It is as good as new, unless it is closed.
    with contextlib.suppress(ariel.ProgrammingError):
        db.rollback()
        subject.register()
        subject.insert()
    db.close()
    for error in subject.errors:
        assert isinstance(error, ariel.Error | KeyboardInterrupt), (turn, error)
        assert not isinstance(error, ariel.InternalError), (turn, error)
    return reached


@pytest.mark.parametrize("action", ACTIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_callback_uses_its_connection(tmp_path, image, kind, action):
    turn = 0
    while True:
        path = tmp_path / f"{turn}.db"
        path.write_bytes(image)
        reached = try_at(path, kind, ACTIONS[action], turn)
        assert_consistent(path)
        if not reached:
            break
        turn += 1 + turn // 8
    assert turn > 0


@pytest.mark.parametrize(
    "define",
    [
        lambda db, callback: db.create_collation("c", callback),
        lambda db, callback: db.create_function("f", 0, callback),
        lambda db, callback: db.create_aggregate("f", 0, callback),
        lambda db, callback: db.create_window_function("f", 0, callback),
    ],
    ids=["collation", "function", "aggregate", "window"],
)
def test_a_replaced_callback_defines_another_as_it_is_destroyed(db, define):
    destroyed = []

    class Callback:
        def __call__(self): ...

        def __del__(self):
            define(db, min)
            db.close()
            destroyed.append(True)

    define(db, Callback())
    define(db, max)
    assert destroyed == [True]


def test_an_exception_outlasts_the_aggregates_of_a_cursor_that_it_drops(db):
    finalized = []

    class Window:
        def step(self, _): ...
        def inverse(self, _): ...
        def value(self): ...

        def finalize(self):
            finalized.append(len("a call, which would notice the exception"))

    db.create_window_function("w", 1, Window)
    query = "select w(column1) over (rows 1 preceding) from (values (1), (2), (3))"
    with pytest.raises(ZeroDivisionError):
        print(db.execute(query), 1 / 0)
    assert len(finalized) == 1


def test_a_procedures_exception_comes_out_whatever_its_text(db):
    error = ValueError("a\0b\ud800")

    @db.procedure
    def fail():
        raise error

    db.execute("define rule fails on append log then call fail()")
    with pytest.raises(ValueError) as raised:
        db.execute("insert into log values (1)")
    assert raised.value is error
