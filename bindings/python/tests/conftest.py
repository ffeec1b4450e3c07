from collections.abc import Iterator

import pytest

import ariel

# Applications with test runners of their own.
collect_ignore = ["django_shop", "alembic_shop"]


@pytest.fixture
def db() -> Iterator[ariel.Connection]:
    connection = ariel.connect(":memory:")
    connection.load_rules("""
        create table account(id integer primary key, balance decimal(20, 2));
        create table log(what);
        insert into account values (1, 10);
        define rule solvent if account.balance < 0 then abort 'overdrawn';
        define rule audit on replace account then do
          append log (account.balance - previous account.balance)
          notify moved (id = account.id, balance = account.balance)
        end;
    """)
    yield connection
    connection.close()
