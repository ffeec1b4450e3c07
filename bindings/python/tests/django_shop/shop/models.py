from django.db import models
from django.db.models import Deferrable

from ariel.django.constraints import Assertion, MaterializedView, Rule


class Account(models.Model):
    owner = models.CharField(max_length=80)
    balance = models.DecimalField(max_digits=12, decimal_places=2)
    grace_days = models.IntegerField(default=3)

    class Meta:
        constraints = [
            Assertion(
                name="solvent",
                check="not exists (select * from shop_account where balance < 0)",
                message="owner || ' would be overdrawn by ' || -balance",
            ),
            MaterializedView(
                name="shop_wealth",
                query="select owner, sum(balance) as total from shop_account group by owner",
            ),
        ]


class Entry(models.Model):
    account = models.ForeignKey(Account, models.CASCADE)
    amount = models.DecimalField(max_digits=12, decimal_places=2)
    made = models.DateTimeField(auto_now_add=True, null=True)

    class Meta:
        constraints = [
            Assertion(
                name="balanced",
                check="(select total(amount) from shop_entry) = 0",
                deferrable=Deferrable.DEFERRED,
                violation_error_message="The entries must add up to nothing.",
            ),
            Rule(name="kept", after="delete", body="abort 'entries stay'"),
            Rule(
                name="post",
                after="insert",
                body="update shop_account set balance = balance + new.amount "
                "where id = new.account_id",
            ),
        ]


class Loan(models.Model):
    account = models.ForeignKey(Account, models.CASCADE)
    start = models.DateField()
    weeks = models.IntegerField()

    class Meta:
        constraints = [
            # Accounts that had two loans before this rule may keep them.
            Assertion(
                name="one_loan",
                check="not exists (select 1 from shop_loan "
                "group by account_id having count(*) > 1)",
                not_valid=True,
                deferrable=Deferrable.IMMEDIATE,
                violation_error_message="This account has a loan already.",
            ),
            Rule(
                name="schedule",
                after="insert",
                for_each="statement",
                new_table="lent",
                body="insert into shop_instalment(loan_id, due) "
                "select lent.id, date(lent.start, (7 * value) || ' days') "
                "from lent, generate_series(1, lent.weeks)",
            ),
        ]


class Instalment(models.Model):
    loan = models.ForeignKey(Loan, models.CASCADE)
    due = models.DateField()

    class Meta:
        constraints = [
            MaterializedView(
                name="shop_overdue",
                query="select i.id, a.owner from shop_instalment i "
                "join shop_loan l on l.id = i.loan_id join shop_account a on a.id = l.account_id "
                "where date(i.due, a.grace_days || ' days') < date(clock(), 'unixepoch')",
            )
        ]


class Wealth(models.Model):
    owner = models.CharField(max_length=80, primary_key=True)
    total = models.DecimalField(max_digits=12, decimal_places=2)

    class Meta:
        managed = False


class Overdue(models.Model):
    owner = models.CharField(max_length=80)

    class Meta:
        managed = False
