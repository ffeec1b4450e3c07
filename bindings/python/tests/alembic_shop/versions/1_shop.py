import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def upgrade():
    op.create_table(
        "account",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("balance", sa.Integer),
    )
    op.create_table(
        "entry",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("account", sa.Integer, nullable=False),
        sa.Column("amount", sa.Integer, nullable=False),
    )
    op.execute(
        "create assertion solvent check (not exists (select * from account where balance < 0))"
    )
    op.execute(
        "create assertion balanced check ((select total(amount) from entry) = 0) initially deferred"
    )
    op.execute("""
        create rule post after insert on entry begin
          update account set balance = balance + new.amount where id = new.account;
        end
    """)
    op.execute("create materialized view wealth as select sum(balance) as total from account")
    op.execute("insert into account values (1, 100), (2, 0)")
    op.execute("insert into entry(account, amount) values (1, -30), (2, 30)")
    op.execute("guard on")
