from importlib import import_module

import django.db.models.constraints
import django.db.models.deletion
from django.db import migrations, models

import ariel.django.constraints

RULES = import_module("shop.migrations.0001_shop").RULES


class Migration(migrations.Migration):
    dependencies = [
        ("shop", "0002_rebuild"),
    ]

    operations = [
        # The models declare these from now on.
        migrations.RunSQL("drop assertion solvent; drop rule kept", RULES),
        migrations.CreateModel(
            name="Overdue",
            fields=[
                (
                    "id",
                    models.AutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("owner", models.CharField(max_length=80)),
            ],
            options={
                "managed": False,
            },
        ),
        migrations.CreateModel(
            name="Wealth",
            fields=[
                ("owner", models.CharField(max_length=80, primary_key=True, serialize=False)),
                ("total", models.DecimalField(decimal_places=2, max_digits=12)),
            ],
            options={
                "managed": False,
            },
        ),
        migrations.CreateModel(
            name="Instalment",
            fields=[
                (
                    "id",
                    models.AutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("due", models.DateField()),
            ],
        ),
        migrations.CreateModel(
            name="Loan",
            fields=[
                (
                    "id",
                    models.AutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("start", models.DateField()),
                ("weeks", models.IntegerField()),
            ],
        ),
        migrations.AddField(
            model_name="account",
            name="grace_days",
            field=models.IntegerField(default=3),
        ),
        migrations.AddConstraint(
            model_name="account",
            constraint=ariel.django.constraints.Assertion(
                check="not exists (select * from shop_account where balance < 0)",
                message="owner || ' would be overdrawn by ' || -balance",
                name="solvent",
            ),
        ),
        migrations.AddConstraint(
            model_name="account",
            constraint=ariel.django.constraints.MaterializedView(
                name="shop_wealth",
                query="select owner, sum(balance) as total from shop_account group by owner",
            ),
        ),
        migrations.AddConstraint(
            model_name="entry",
            constraint=ariel.django.constraints.Assertion(
                check="(select total(amount) from shop_entry) = 0",
                deferrable=django.db.models.constraints.Deferrable["DEFERRED"],
                name="balanced",
                violation_error_message="The entries must add up to nothing.",
            ),
        ),
        migrations.AddConstraint(
            model_name="entry",
            constraint=ariel.django.constraints.Rule(
                after="delete", body="abort 'entries stay'", name="kept"
            ),
        ),
        migrations.AddConstraint(
            model_name="entry",
            constraint=ariel.django.constraints.Rule(
                after="insert",
                body="update shop_account set balance = balance + new.amount where id = new.account_id",
                name="post",
            ),
        ),
        migrations.AddField(
            model_name="loan",
            name="account",
            field=models.ForeignKey(on_delete=django.db.models.deletion.CASCADE, to="shop.account"),
        ),
        migrations.AddField(
            model_name="instalment",
            name="loan",
            field=models.ForeignKey(on_delete=django.db.models.deletion.CASCADE, to="shop.loan"),
        ),
        migrations.AddConstraint(
            model_name="loan",
            constraint=ariel.django.constraints.Assertion(
                check="not exists (select 1 from shop_loan group by account_id having count(*) > 1)",
                deferrable=django.db.models.constraints.Deferrable["IMMEDIATE"],
                name="one_loan",
                not_valid=True,
                violation_error_message="This account has a loan already.",
            ),
        ),
        migrations.AddConstraint(
            model_name="loan",
            constraint=ariel.django.constraints.Rule(
                after="insert",
                body="insert into shop_instalment(loan_id, due) select lent.id, date(lent.start, (7 * value) || ' days') from lent, generate_series(1, lent.weeks)",
                for_each="statement",
                name="schedule",
                new_table="lent",
            ),
        ),
        migrations.AddConstraint(
            model_name="instalment",
            constraint=ariel.django.constraints.MaterializedView(
                name="shop_overdue",
                query="select i.id, a.owner from shop_instalment i join shop_loan l on l.id = i.loan_id join shop_account a on a.id = l.account_id where date(i.due, a.grace_days || ' days') < date(clock(), 'unixepoch')",
            ),
        ),
    ]
