from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime
from decimal import Decimal
from tempfile import NamedTemporaryFile
from unittest import TestResult, TestSuite

from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.core.management import CommandError, call_command
from django.db import IntegrityError, OperationalError, connection, transaction
from django.db.models import F
from django.test import TestCase, TransactionTestCase

from .models import Account, Entry, Instalment, Loan, Overdue, Wealth


def open_accounts():
    Account.objects.bulk_create([Account(1, "Ann", Decimal("0.70")), Account(2, "Bob", 0)])


def wealth():
    return [str(row.total) for row in Wealth.objects.order_by("owner")]


def transfer(taken, given):
    """Gives the rule that refused it, if one did."""
    try:
        with transaction.atomic():
            Entry.objects.create(account_id=1, amount=-Decimal(taken))
            Entry.objects.create(account_id=2, amount=Decimal(given))
    except IntegrityError as error:
        return error.__cause__.rule
    return None


def rows(sql):
    with connection.cursor() as cursor:
        return cursor.execute(sql).fetchall()


class InOneTransaction(TestCase):
    def test_a_refused_save(self):
        open_accounts()
        ann = Account.objects.get(owner__iregex="^ann")
        ann.balance = -1
        with self.assertRaisesMessage(IntegrityError, "solvent"), transaction.atomic():
            ann.save()
        self.assertEqual(wealth(), ["0.70", "0.00"])

    def test_a_computed_amount_has_its_fields_places(self):
        open_accounts()
        Account.objects.update(balance=F("balance") + Decimal("0.10"))
        self.assertEqual(rows("select balance from shop_account order by id"), [(0.8,), (0.1,)])

    def test_a_view_is_filtered_by_its_total(self):
        def owners(**lookup):
            return [row.owner for row in Wealth.objects.filter(**lookup)]

        open_accounts()
        self.assertEqual(owners(total=Decimal("0.70")), ["Ann"])
        self.assertEqual(owners(total__lt=Decimal("0.5")), ["Bob"])

    def test_introspection_leaves_our_tables_alone(self):
        tables = connection.introspection.table_names()
        self.assertEqual([name for name in tables if "ariel" in name], [])
        with connection.cursor() as cursor:
            # As a join over a large table would.
            cursor.execute("create index ariel_index_shop_entry_1 on shop_entry(amount)")
            constraints = connection.introspection.get_constraints(cursor, "shop_entry")
        self.assertEqual([name for name in constraints if "ariel" in name], [])
        self.assertNotIn("shop_wealth", tables)
        self.assertIn("shop_wealth", connection.introspection.table_names(include_views=True))


class Validating(TestCase):
    def setUp(self):
        open_accounts()
        self.client.force_login(User.objects.create_superuser("root"))

    def lend(self, account=1):
        return Loan(account_id=account, start=date(2031, 3, 1), weeks=2)

    def account_form(self, *amounts, **fields):
        form = {"owner": "Ann", "balance": "0.70", "grace_days": 3, **fields}
        form |= {"entry_set-TOTAL_FORMS": len(amounts), "entry_set-INITIAL_FORMS": 0}
        form |= {f"entry_set-{index}-amount": amount for index, amount in enumerate(amounts)}
        return self.client.post("/admin/shop/account/1/change/", form)

    def test_the_migrations_are_up_to_date(self):
        call_command("makemigrations", check=True, verbosity=0)

    def test_full_clean_gives_the_message_and_writes_nothing(self):
        with self.assertRaisesMessage(ValidationError, "Cy would be overdrawn by 2"):
            Account(owner="Cy", balance=-2).full_clean()
        Account(owner="Cy", balance=-2).full_clean(exclude=["owner", "balance"])
        with self.assertRaisesMessage(ValidationError, "Bob would be overdrawn by 1") as caught:
            Entry(account_id=2, amount=-1).full_clean()
        self.assertEqual(len(caught.exception.messages), 1)
        entry = Entry(account_id=2, amount=1)
        entry.full_clean()
        self.assertEqual((entry.pk, Entry.objects.count(), wealth()), (None, 0, ["0.70", "0.00"]))

    def test_the_admin_shows_a_refused_save(self):
        self.lend().save()
        form = {"account": 1, "start": "2031-03-01", "weeks": 1}
        self.assertContains(self.client.post("/admin/shop/loan/add/", form), "has a loan already")
        self.assertContains(self.account_form(balance=-1), "Ann would be overdrawn by 1")
        self.assertContains(self.account_form(balance="none"), "Enter a number")

    def test_the_admin_shows_a_deferred_refusal_and_a_refused_delete(self):
        response = self.account_form("5", owner="Annie")
        self.assertContains(response, "must add up to nothing")
        self.assertContains(response, 'value="Annie"')
        self.assertNotContains(response, "successfully")
        self.assertEqual(self.account_form("5", "-5").status_code, 302)
        response = self.client.post("/admin/shop/account/1/delete/", {"post": "yes"}, follow=True)
        self.assertContains(response, "Entries stay")
        self.assertEqual(Entry.objects.count(), 2)

    def test_two_loans_change_hands(self):
        Loan.objects.bulk_create([self.lend(1), self.lend(2)])
        first, second = Loan.objects.all()
        rows("set constraints one_loan deferred")
        first.account_id, second.account_id = 2, 1
        first.save()
        second.save()
        rows("validate assertion one_loan")

    def test_instalments_fall_overdue(self):
        clock = connection.connection.clock
        clock.set(datetime(2031, 3, 11, 23))
        self.lend().save()
        self.assertEqual([it.due.day for it in Instalment.objects.all()], [8, 15])
        self.assertEqual(Overdue.objects.count(), 0)
        clock.advance(3600)
        self.assertEqual(Overdue.objects.get().owner, "Ann")


class WithCommits(TransactionTestCase):
    def setUp(self):
        open_accounts()

    def test_a_deferred_check(self):
        self.assertEqual(transfer("0.2", "0.1"), "balanced")
        self.assertIsNone(transfer("0.2", "0.2"))
        self.assertEqual(wealth(), ["0.50", "0.20"])
        self.assertIsInstance(Entry.objects.first().made, datetime)

    def test_migrations_rebuild_a_table_with_rows(self):
        transfer("0.2", "0.2")
        call_command("migrate", "shop", "0001", verbosity=0)
        call_command("migrate", "shop", verbosity=0)
        self.assertEqual(transfer("0.6", "0.6"), "solvent")
        self.assertEqual(wealth(), ["0.50", "0.20"])

    def test_a_flush_passes_the_rules_and_keeps_them(self):
        transfer("0.2", "0.2")
        with self.assertRaisesMessage(IntegrityError, "entries stay"):
            Entry.objects.all().delete()
        call_command("flush", interactive=False, verbosity=0)
        self.assertEqual(wealth(), [])
        open_accounts()
        self.assertEqual(transfer("1", "1"), "solvent")

    def test_a_dump_is_loaded_again(self):
        with NamedTemporaryFile(suffix=".json") as dump:
            call_command("dumpdata", "shop", output=dump.name, verbosity=0)
            self.assertIn(b"shop.wealth", dump.read())
            call_command("flush", interactive=False, verbosity=0)
            call_command("loaddata", dump.name, verbosity=0)
        self.assertEqual(wealth(), ["0.70", "0.00"])
        with self.assertRaisesMessage(OperationalError, "maintained"):
            Wealth.objects.update(total=1)

    def define(self, sql, undo):
        rows(sql)
        self.addCleanup(rows, undo)

    def test_a_flush_fires_nothing(self):
        self.define("create table part(stock)", "drop table part")
        self.define("create table log(what)", "drop table log")
        rules = {
            "low": "if part.stock < 5 then append log ('low')",
            "closed": "deferred on delete shop_account then append log ('closed')",
            "spare": "if part.stock not in (select id from shop_account) then append log ('spare')",
        }
        for name, text in rules.items():
            self.define(f"define rule {name} {text}", f"drop rule {name}")
        rows("insert into part values (1)")
        call_command("flush", interactive=False, verbosity=0)
        rows("insert into part values (9)")
        self.assertEqual(rows("select * from log"), [("low",), ("spare",)])

    def test_a_flush_that_would_break_an_assertion_changes_nothing(self):
        check = "create assertion open check (exists (select * from shop_account))"
        self.define(check, "drop assertion open")
        with self.assertRaises(CommandError):
            call_command("flush", interactive=False, verbosity=0)
        self.assertEqual(wealth(), ["0.70", "0.00"])

    def test_a_test_case_runs_deferred_checks(self):
        def failures(*amounts):
            class Posts(TestCase):
                def runTest(self):
                    for amount in amounts:
                        Entry.objects.create(account_id=1, amount=Decimal(amount))

            result = TestSuite([Posts()]).run(TestResult())
            return [text for _, text in result.errors + result.failures]

        self.assertEqual(failures("0.1", "-0.1"), [])
        (failure,) = failures("0.1")
        self.assertIn("balanced", failure)

    def test_a_commit_that_fails_is_rolled_back(self):
        def work():
            with transaction.atomic(savepoint=False):
                transaction.on_commit(lambda: self.fail("nothing was committed"))
                Account.objects.create(owner="Cy", balance=0)

        def by_commit():
            transaction.set_autocommit(False)
            Account.objects.create(owner="Cy", balance=0)
            transaction.commit()

        def by_autocommit():
            transaction.set_autocommit(False)
            Account.objects.create(owner="Cy", balance=0)
            transaction.set_autocommit(True)

        def by_release():
            transaction.set_autocommit(False)
            with transaction.atomic():
                work()

        raised = []

        @connection.connection.procedure
        def register():
            if raised:
                raise raised.pop()

        rule = "define rule enrol deferred on append shop_account then call register()"
        self.define(rule, "drop rule enrol")
        for commit in work, by_commit, by_autocommit, by_release:
            for error in ConnectionError, KeyboardInterrupt, IntegrityError:
                with self.subTest(commit=commit.__name__, error=error):
                    raised.append(error())
                    self.assertRaises(error, commit)
                    self.assertFalse(connection.connection.in_transaction)
                    transaction.set_autocommit(True)
                    with transaction.atomic():
                        self.assertEqual(Account.objects.count(), 2)

    def test_a_refused_migration_leaves_foreign_keys_on(self):
        with self.assertRaisesMessage(IntegrityError, "balanced"), connection.schema_editor():
            Entry.objects.create(account_id=1, amount=1)
        self.assertEqual(rows("pragma foreign_keys"), [(1,)])
        self.assertEqual(Entry.objects.count(), 0)

    def test_several_threads(self):
        if connection.is_in_memory_db():
            self.skipTest("connections that share a cache do not wait for each other")

        def work(_):
            try:
                return transfer("0.1", "0.1")
            finally:
                connection.close()

        with ThreadPoolExecutor(4) as pool:
            refusals = list(pool.map(work, range(20)))
        self.assertEqual((refusals.count(None), refusals.count("solvent")), (7, 13))
        self.assertEqual(wealth(), ["0.00", "0.70"])
