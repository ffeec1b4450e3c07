"""Syncing rules, finding the slow one, the shell, and the asynchronous engine."""

import asyncio
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import sqlalchemy as sa
from sqlalchemy.ext.asyncio import create_async_engine

import ariel


def test_sync_rules(db, tmp_path):
    script = tmp_path / "rules.sql"
    script.write_text("define rule solvent if account.balance < 0 then abort 'no credit';")
    planned = db.sync_rules(script, dry_run=True)
    assert [str(change) for change in planned] == ["drop audit", "replace solvent"]
    assert len(db.rules()) == 2
    assert db.sync_rules(script) == planned
    assert db.sync_rules(script) == []
    with pytest.raises(ariel.Abort, match="no credit"):
        db.execute("update account set balance = -1")


def test_set_constraints_begins_a_transaction(db):
    db.execute("create assertion some check (exists (select * from account)) deferrable")
    db.execute("set constraints all deferred")
    db.execute("delete from account")
    with pytest.raises(ariel.Abort, match="some"):
        db.commit()


def test_costs_are_listed_and_logged(db, caplog):
    db.log_slow_rules(timedelta(hours=1))
    db.execute("update account set balance = 1")
    assert not caplog.records
    db.log_slow_rules(0)
    db.execute("update account set balance = 2")
    db.log_slow_rules(None)
    db.execute("update account set balance = 3")
    (slow,) = (it.slow_rule for it in caplog.records if it.slow_rule.stage == "firing")
    assert (slow.rule, slow.rows_written) == ("audit", 1) and str(slow) in caplog.text
    audit = db.rules()[1]
    assert audit.rows_written == 3 and audit.time > slow.time


def test_the_package_brings_the_shell():
    shell = Path(sys.executable).with_name("ariel")
    script = (
        "create table t(v); define rule r if t.v then abort; select 7; insert into t values (1)"
    )
    done = subprocess.run([shell, ":memory:", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "7\n") and "rule r: aborted" in done.stderr


RULES = """
    create table if not exists share(percent int);
    create assertion whole check ((select sum(percent) from share) = 100) initially deferred;
    create rule tell after insert on share begin call heard(new.percent); end;
"""


def test_an_asynchronous_engine(tmp_path):
    engine = create_async_engine(f"sqlite+ariel_async:///{tmp_path}/shares.db")
    heard = []

    @sa.event.listens_for(engine.sync_engine, "connect")
    def prepare(db, _):
        db.procedure("heard")(heard.append)
        db.sync_rules(RULES)

    async def add(*percents, nested=False):
        async with engine.begin() as connection:
            savepoint = await connection.begin_nested() if nested else None
            for percent in percents:
                await connection.execute(sa.text("insert into share values (:p)"), {"p": percent})
            if savepoint:
                await savepoint.commit()

    async def main():
        await add(60, 40)
        for nested in False, True:
            with pytest.raises(sa.exc.IntegrityError) as refused:
                await add(1, nested=nested)
            assert refused.value.orig.rule == "whole"
        await asyncio.gather(*(add(n, -n) for n in range(3)))
        async with engine.connect() as connection:
            assert await connection.scalar(sa.text("select count(*) from share")) == 8
            assert await connection.run_sync(lambda it: sa.inspect(it).get_table_names()) == [
                "share"
            ]

    async def run():
        try:
            await main()
        finally:
            await engine.dispose()

    asyncio.run(run())
    assert heard[:4] == [60, 40, 1, 1]
