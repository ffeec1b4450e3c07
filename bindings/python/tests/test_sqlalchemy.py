"""An application of SQLAlchemy's ORM, whose migrations are in alembic_shop."""

import builtins
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column


class Base(DeclarativeBase):
    pass


class Account(Base):
    __tablename__ = "account"
    id: Mapped[int] = mapped_column(primary_key=True)
    balance: Mapped[int]


class Entry(Base):
    __tablename__ = "entry"
    id: Mapped[int] = mapped_column(primary_key=True)
    account: Mapped[int]
    amount: Mapped[int]
    memo: Mapped[str | None]


def alembic(engine):
    config = Config(attributes={"engine": engine, "metadata": Base.metadata})
    config.set_main_option("script_location", str(Path(__file__).with_name("alembic_shop")))
    return config


@pytest.fixture
def engine(tmp_path):
    engine = sa.create_engine(f"sqlite+ariel:///{tmp_path}/shop.db", connect_args={"timeout": 60})
    command.upgrade(alembic(engine), "head")
    yield engine
    engine.dispose()


def balances(engine):
    with Session(engine) as session:
        return session.scalars(sa.select(Account.balance).order_by(Account.id)).all()


def transfer(engine, taken, given):
    """Gives the rule that refused it, if one did."""
    try:
        with Session(engine) as session, session.begin():
            session.add_all([Entry(account=1, amount=-taken), Entry(account=2, amount=given)])
    except sa.exc.IntegrityError as error:
        return error.orig.rule
    return None


def test_rebuilding_tables_fires_nothing_and_keeps_the_rules(engine):
    assert balances(engine) == [70, 30]
    assert transfer(engine, 5, 5) is None
    assert balances(engine) == [65, 35]


def test_a_refused_save(engine):
    with Session(engine) as session:
        session.get(Account, 1).balance = -1
        with pytest.raises(sa.exc.IntegrityError, match="solvent"):
            session.flush()


def test_a_deferred_check(engine):
    assert transfer(engine, 5, 4) == "balanced"
    assert transfer(engine, 1, 1) is None
    assert balances(engine) == [69, 31]


def by_commit(engine):
    with engine.connect() as connection:
        connection.execute(sa.insert(Account).values(balance=1))
        connection.commit()


def by_session(engine):
    with Session(engine) as session, session.begin():
        session.add(Account(balance=1))


def by_release(engine):
    with engine.connect() as connection, connection.begin_nested():
        connection.execute(sa.insert(Account).values(balance=1))


@pytest.mark.parametrize("commit", [by_commit, by_session, by_release])
@pytest.mark.parametrize(
    ("action", "error"),
    [
        ("abort", sa.exc.IntegrityError),
        ("append alembic_version (version_num = null)", sa.exc.IntegrityError),
        ("call fail('ConnectionError')", ConnectionError),
        ("call fail('KeyboardInterrupt')", KeyboardInterrupt),
    ],
)
def test_a_commit_that_fails_is_rolled_back(engine, commit, action, error):
    def fail(name):
        raise getattr(builtins, name)

    with engine.begin() as connection:
        connection.connection.dbapi_connection.procedure(fail)
        connection.exec_driver_sql(f"define rule enrol deferred on append account then {action}")
    with pytest.raises(error):
        commit(engine)
    with engine.begin() as connection:
        assert not connection.connection.dbapi_connection.in_transaction
        connection.exec_driver_sql("drop rule enrol")
    assert balances(engine) == [70, 30]


def test_several_threads(engine):
    with ThreadPoolExecutor(4) as pool:
        refusals = list(pool.map(lambda _: transfer(engine, 10, 10), range(20)))
    assert (refusals.count(None), refusals.count("solvent")) == (7, 13)
    assert balances(engine) == [0, 100]


def test_introspection_leaves_our_tables_alone(engine):
    inspector = sa.inspect(engine)
    assert inspector.get_table_names() == ["account", "alembic_version", "entry"]
    assert inspector.get_materialized_view_names() == ["wealth"]
    with engine.begin() as connection:
        # As a join over a large table would.
        connection.execute(sa.text("create index ariel_index_entry_1 on entry(account)"))
    assert inspector.get_indexes("entry") == []
    command.check(alembic(engine))
    wealth = sa.Table("wealth", sa.MetaData(), autoload_with=engine)
    with engine.connect() as connection:
        assert connection.scalar(sa.select(wealth.c.total)) == 100
