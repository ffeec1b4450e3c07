import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"


def upgrade():
    with op.batch_alter_table("account") as account:
        account.alter_column("balance", nullable=False)
    with op.batch_alter_table("entry", recreate="always") as entry:
        entry.add_column(sa.Column("memo", sa.String))
