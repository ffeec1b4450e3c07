"""What the standard module has no word for."""

import gc
import pickle
import sqlite3
import weakref
from datetime import datetime, timedelta, timezone
from decimal import Decimal

import pytest

import ariel

SPEND = "update account set balance = balance - ?"


def column(db, sql):
    return [row[0] for row in db.execute(sql)]


def test_an_abort_has_the_rule_the_message_and_the_rows(db):
    with pytest.raises(sqlite3.IntegrityError) as raised:
        db.execute(SPEND, [15])
    for abort in raised.value, pickle.loads(pickle.dumps(raised.value)):
        assert isinstance(abort, ariel.Abort)
        assert (abort.rule, abort.message, abort.match_count) == ("solvent", "overdrawn", 1)
        assert abort.matches[0]["account"] == {"id": 1, "balance": -5}
        assert abort.sqlite_errorname == "SQLITE_CONSTRAINT_TRIGGER"


def test_a_trigger_that_raises_is_no_abort(db):
    with pytest.raises(ariel.Abort):
        db.execute(SPEND, [15])
    db.execute("create trigger no before insert on log begin select raise(abort, 'no'); end")
    with pytest.raises(ariel.IntegrityError, match=r"^no$") as raised:
        db.execute("insert into log values (1)")
    assert not isinstance(raised.value, ariel.Abort)


def test_our_data_commands_are_changes(db):
    cursor = db.execute("do append log (:v) append log (:v + 1) end", {"v": 1})
    assert cursor.rowcount == 2 and db.in_transaction
    assert db.execute("retrieve (n = log.what) where log.what > ?", [1]).fetchall() == [(2,)]


def test_a_deferred_abort_comes_from_the_commit(db):
    db.execute("define rule even deferred if account.balance % 2 = 1 then abort")
    db.execute(SPEND, [1])
    with pytest.raises(ariel.Abort):
        db.commit()
    db.execute(SPEND, [1])
    db.commit()
    with pytest.raises(ariel.Abort), db:
        db.execute(SPEND, [1])
    assert not db.in_transaction and column(db, "select balance from account") == [8]


@pytest.mark.parametrize("isolation_level", ["", None])
def test_a_transition_is_judged_by_its_net_effect(db, isolation_level):
    db.isolation_level = isolation_level
    with db.transition():
        db.execute(SPEND, [15])
        db.execute(SPEND, [-20])
    assert db.in_transaction == (isolation_level is not None)
    with pytest.raises(ariel.Abort), db.transition():
        db.execute(SPEND, [100])
    with pytest.raises(KeyError), db.transition():
        db.execute(SPEND, [1])
        raise KeyError
    with pytest.raises(ariel.OperationalError, match="only data statements"), db.transition():
        db.execute("drop rule solvent")
    assert column(db, "select * from log union all select balance from account") == [5, 15]


def test_closing_undoes_an_open_transition(tmp_path):
    db = ariel.connect(tmp_path / "t.db", isolation_level=None)
    db.execute("create table t(v)")
    with pytest.raises(ariel.ProgrammingError), db.transition():
        db.execute("insert into t values (1)")
        db.close()
    assert column(ariel.connect(tmp_path / "t.db"), "select count(*) from t") == [0]


def test_listeners_hear_after_the_commit_and_may_write(db, caplog):
    heard = []

    @db.listener
    def broken(notification):
        raise RuntimeError("no mail today")

    @db.listener("Moved")
    def moved(notification):
        heard.append((notification.rule, notification.name, notification["balance"]))
        db.execute("insert into log values ('heard')")

    db.listener("other")(heard.append)
    db.execute(SPEND, [1])
    db.rollback()
    db.execute(SPEND, [2])
    assert heard == []
    db.commit()
    assert heard == [("audit", "moved", 8)] and "no mail today" in caplog.text
    assert column(db, "select * from log") == [-2, "heard"]
    db.remove_listener(moved)
    with db:
        db.execute(SPEND, [2])
    assert len(heard) == 1


def test_a_procedure_reads_and_its_exception_undoes_the_write(db):
    class Declined(Exception):
        pass

    @db.procedure
    def charge(balance):
        assert column(db, "select balance from account") == [balance]
        if balance < 5:
            raise Declined(balance)
        if balance == 7:
            db.execute("delete from log")

    db.execute("define rule pay on replace account then call charge(account.balance)")
    db.execute(SPEND, [1])
    with pytest.raises(Declined):
        db.execute(SPEND, [8])
    with pytest.raises(ariel.OperationalError, match="may read the database, but not change it"):
        db.execute(SPEND, [2])
    assert column(db, "select balance from account") == [9]


def test_a_connection_that_its_callbacks_refer_to_is_collected():
    def connect():
        db = ariel.connect(":memory:")
        db.procedure("p")(lambda: db)
        db.listener(lambda _: db)
        return weakref.ref(db)

    reference = connect()
    gc.collect()
    assert reference() is None


def test_rules_use_functions_and_collations(db):
    db.create_function("is_round", 1, lambda amount: amount % 100 == 0, deterministic=True)
    db.create_collation("size", lambda a, b: len(a) - len(b))
    db.execute("define rule round if is_round(account.balance) then abort")
    db.execute("define rule long if log.what > 'zzzz' collate size then abort")
    db.dry_run(SPEND, [-90]).assert_refused_by("round")
    db.dry_run("insert into log values ('aaaaa')").assert_refused_by("long")


def test_warnings_point_at_the_caller(db):
    rule = "define rule {} on append log then append log (1)"
    with pytest.warns(ariel.RuleWarning, match="may start a loop") as warned:
        db.execute(rule.format("first"))
        db.load_rules(rule.format("second"))
    assert [warning.message.rule for warning in warned] == ["first", "second"]
    assert {warning.filename for warning in warned} == {__file__}


def test_a_dry_run_shows_all_and_keeps_nothing(db):
    run = db.dry_run("update account set balance = :to", {"to": Decimal("2.5"), "spare": 0})
    run.assert_accepted().assert_fired("audit")
    assert [(event.table, event.kind) for event in run.events] == [
        ("account", "replace"),
        ("log", "append"),
    ]
    assert run.firings[0].matches[0].previous["account"]["balance"] == 10
    with pytest.raises(AssertionError, match=r"(?s)solvent to refuse.*fire audit.*accepted"):
        run.assert_refused_by("solvent")
    with pytest.raises(AssertionError):
        run.assert_fired()
    with pytest.raises(AssertionError, match="overdrawn"):
        db.dry_run(SPEND, [11]).assert_accepted()
    assert not db.in_transaction and column(db, "select balance from account") == [10]


def test_a_trace_gathers_events_and_firings(db):
    with db.trace() as steps:
        db.execute(SPEND, [1])
        with pytest.raises(ariel.Abort):
            db.execute(SPEND, [99])
    db.execute(SPEND, [1])
    assert [step.rule for step in steps if isinstance(step, ariel.Firing)] == ["audit", "solvent"]
    assert isinstance(steps[0], ariel.RowEvent) and str(steps[-1]) == "undone"
    assert [(rule.name, rule.firings) for rule in db.rules()] == [("solvent", 1), ("audit", 2)]


def test_the_clock(db):
    db.load_rules("""
        create table ping(at); define event ping time at;
        define rule quiet when unmatched if ping in last 1 hour then append log (clock());
    """)
    db.execute("insert into ping values (null)")
    db.commit()
    assert timedelta(minutes=59) < db.next_deadline() < timedelta(minutes=61)
    db.tick()
    assert column(db, "select * from log") == []
    db.clock.set()
    start = db.clock.now()
    db.clock.advance(timedelta(days=1))
    assert db.clock.now() == start + timedelta(days=1) and db.next_deadline() is None
    assert column(db, "select * from log") == [pytest.approx(start.timestamp() + 3600, abs=60)]
    db.clock.set(datetime(2200, 1, 1))
    assert db.clock.now() == datetime(2200, 1, 1, tzinfo=timezone.utc)


@pytest.mark.parametrize(
    ("amount", "kind"),
    [("19.99", "real"), ("9007199254740993", "integer"), ("0.12345678901234567890123", "text")],
)
def test_a_decimal_binds_exactly(db, amount, kind):
    value, bound_as = db.execute("select ?1, typeof(?1)", [Decimal(amount)]).fetchone()
    assert (Decimal(str(value)), bound_as) == (Decimal(amount), kind)


def test_rules_add_decimals_exactly(db):
    db.execute("update account set balance = ?", [Decimal("10.10")])
    assert column(db, "select * from log") == [0.1]
    with pytest.raises(ariel.DataError):
        db.execute(SPEND, [Decimal("NaN")])


def test_every_kind_of_copy_keeps_the_rules(db):
    copies = [ariel.connect(":memory:") for _ in range(3)]
    db.backup(copies[0])
    copies[1].deserialize(db.serialize())
    copies[2].executescript("\n".join(db.iterdump()))
    for copy in copies:
        copy.dry_run(SPEND, [11]).assert_refused_by("solvent")
        assert column(copy, "select count(*) from log") == [0]


@pytest.mark.parametrize("was_on", [0, 1])
def test_a_dump_of_a_stale_view_loses_no_change(tmp_path, was_on):
    db = ariel.connect(tmp_path / "shared.db")
    db.executescript(
        """create table sale(n); create table audit(n); guard follow;
        create materialized view total as select sum(n) as n from sale;
        define rule audited on append sale then append audit (sale.n);"""
    )
    plain = sqlite3.connect(tmp_path / "shared.db", isolation_level=None)
    plain.execute("insert into sale values (5), (6)")
    db.execute(f"pragma writable_schema = {was_on}")
    lines = []
    for line in db.iterdump():
        assert column(db, "pragma writable_schema") == [was_on]
        lines.append(line)
    assert column(plain, "select n from audit") == []
    copy = ariel.connect(":memory:")
    copy.executescript("\n".join(lines))
    assert column(copy, "select n from total") == [11]
    assert column(copy, "select n from audit order by n") == [5, 6]
    for connection in db, plain, copy:
        connection.close()


def test_defaults_and_limits_are_the_standard_modules():
    ours, standard = ariel.connect(":memory:"), sqlite3.connect(":memory:")
    for pragma in "secure_delete", "foreign_keys", "threads":
        assert column(ours, f"pragma {pragma}") == column(standard, f"pragma {pragma}")
    if hasattr(standard, "getlimit"):
        limit = ariel.SQLITE_LIMIT_FUNCTION_ARG
        assert ours.getlimit(limit) == standard.getlimit(limit)
    ours.close()
    standard.close()


def test_what_goes_wrong_in_catching_up_is_a_warning(tmp_path):
    db = ariel.connect(tmp_path / "shared.db")
    db.executescript(
        """create table t(v); create table strict(v not null);
        define rule small if t.v > 10 then abort;
        define rule failing on append t then append strict (null);
        guard follow;"""
    )
    plain = sqlite3.connect(tmp_path / "shared.db", isolation_level=None)
    plain.execute("insert into t values (11)")
    plain.close()
    with pytest.warns(ariel.RuleWarning) as warned:
        db.tick()
    db.close()
    assert [warning.message.rule for warning in warned] == ["small", "failing"]


@pytest.mark.parametrize("method", ["execute", "dry_run", "load_rules", "execute_without_firing"])
def test_the_authorizer_is_asked_whichever_method_takes_the_text(db, method):
    def authorize(action, table, *_):
        denied = action in (ariel.SQLITE_DELETE, ariel.SQLITE_PRAGMA) or table == "log"
        return ariel.SQLITE_DENY if denied else ariel.SQLITE_OK

    db.set_authorizer(authorize)
    run = getattr(db, method)
    for text in (
        "delete from account",
        "delete account where account.id = 1",
        "update account set balance = (select count(what) from log)",
        "drop rule solvent",
        "define rule frozen on replace account then abort",
    ):
        with pytest.raises(ariel.DatabaseError, match=r"not authorized|prohibited"):
            run(text)
    # It is not asked about the rule that writes the log.
    run("update account set balance = 3")


def test_a_script_that_fires_nothing(db):
    db.execute_without_firing("update account set balance = 3; insert into account values (2, 4)")
    with pytest.raises(ariel.Abort, match="overdrawn"):
        db.execute_without_firing(
            "delete from account where id = 1; update account set balance = -1"
        )
    assert db.execute("select * from account").fetchall() == [(1, 3), (2, 4)]
    assert db.execute("select * from log").fetchall() == []
    db.rollback()
    assert db.execute("select * from account").fetchall() == [(1, 10)]
