"""Each of Django's migration operations, both ways, under live rules of every form."""

import django
import pytest
from django.conf import settings
from django.db import IntegrityError, connection, migrations, models
from django.db.migrations.autodetector import MigrationAutodetector
from django.db.migrations.questioner import MigrationQuestioner
from django.db.migrations.state import ProjectState
from django.db.migrations.writer import MigrationWriter

from ariel.django.constraints import Assertion, MaterializedView, Rule

settings.configure(DATABASES={"default": {"ENGINE": "ariel.django", "NAME": ":memory:"}})
django.setup()


def key():
    return ("id", models.AutoField(primary_key=True))


def stock(query="select id, qty from shop_item"):
    return MaterializedView(name="stock", query=query)


TAGGED = """not exists (select * from shop_item i join shop_tag_items t on t.item_id = i.id
    join shop_shelf s on s.id = i."shelf_id" where i.qty < 0)"""
LOG = "insert into log values (new.qty)"

# The rules come before some of the tables and columns that they name.
INITIAL = [
    migrations.RunSQL("create table log(what)", "drop table log"),
    migrations.CreateModel(
        "Item",
        [key(), ("qty", models.IntegerField()), ("note", models.TextField(null=True))],
        options={
            "constraints": [
                Assertion(name="tagged", check=TAGGED),
                MaterializedView(name="stocked", query="select qty from stock"),
                stock(),
                Rule(name="logged", after="insert or update of qty", body=LOG),
                models.CheckConstraint(name="few", condition=models.Q(id__lt=99)),
            ],
            "indexes": [models.Index(fields=["id"], name="by_id")],
        },
    ),
    migrations.CreateModel("Shelf", [key(), ("size", models.IntegerField(db_default=1))]),
    migrations.AddField("Item", "shelf", models.ForeignKey("shop.Shelf", models.CASCADE)),
    migrations.CreateModel("Tag", [key(), ("items", models.ManyToManyField("shop.Item"))]),
    migrations.CreateModel("Spare", [key()]),
]


def restock(apps, editor):
    (table,) = (it.db_table for it in item_options(apps))
    editor.execute(f"update {table} set qty = qty")


def item_options(apps):
    return [it._meta for it in apps.get_models() if it._meta.model_name in ("item", "product")]


OPERATIONS = {
    "CreateModel": [migrations.CreateModel("Other", [key()])],
    "DeleteModel": [migrations.DeleteModel("Spare")],
    "RenameModel": [migrations.RenameModel("Item", "Product")],
    "RenameModel with a many-to-many field": [migrations.RenameModel("Tag", "Label")],
    "RenameModel of a parent": [migrations.RenameModel("Shelf", "Rack")],
    "RenameModel, then data": [
        migrations.RenameModel("Item", "Product"),
        migrations.RunPython(restock, restock),
    ],
    "AlterModelTable": [migrations.AlterModelTable("Tag", "tags")],
    "AlterModelTableComment": [migrations.AlterModelTableComment("Item", "goods")],
    "AlterUniqueTogether": [migrations.AlterUniqueTogether("Item", {("qty", "shelf")})],
    "AlterIndexTogether": [migrations.AlterIndexTogether("Item", {("qty", "shelf")})],
    "AlterOrderWithRespectTo": [migrations.AlterOrderWithRespectTo("Item", "shelf")],
    "AlterModelOptions": [migrations.AlterModelOptions("Item", {"ordering": ["qty"]})],
    "AlterModelManagers": [migrations.AlterModelManagers("Item", [("all", models.Manager())])],
    "AddField": [migrations.AddField("Item", "kg", models.IntegerField(default=1))],
    "AddField in place": [migrations.AddField("Item", "kg", models.IntegerField(null=True))],
    "AddField, many-to-many": [migrations.AddField("Item", "on", models.ManyToManyField("Spare"))],
    "RemoveField": [migrations.RemoveField("Item", "note")],
    "AlterField": [migrations.AlterField("Item", "qty", models.IntegerField(null=True))],
    "AlterField's type": [migrations.AlterField("Item", "qty", models.FloatField())],
    "AlterField's column": [
        migrations.AlterField("Item", "qty", models.BigIntegerField(db_column="n"))
    ],
    "AlterField of a key": [
        migrations.AlterField("Item", "id", models.BigAutoField(primary_key=True))
    ],
    "RenameField": [migrations.RenameField("Item", "qty", "amount")],
    "RenameField, foreign key": [migrations.RenameField("Item", "shelf", "rack")],
    "RenameField, many-to-many": [migrations.RenameField("Tag", "items", "goods")],
    "AddIndex": [migrations.AddIndex("Item", models.Index(fields=["qty"], name="by_qty"))],
    "RemoveIndex": [migrations.RemoveIndex("Item", "by_id")],
    "RenameIndex": [migrations.RenameIndex("Item", "by_key", old_name="by_id")],
    "AddConstraint": [
        migrations.AddConstraint("Item", models.UniqueConstraint(fields=["qty"], name="once"))
    ],
    "RemoveConstraint": [migrations.RemoveConstraint("Item", "few")],
    "AlterConstraint": [
        migrations.AlterConstraint(
            "Item", "tagged", Assertion(name="tagged", check=TAGGED, violation_error_code="x")
        )
    ],
    "RunSQL": [migrations.RunSQL("update shop_item set note = 'x'", migrations.RunSQL.noop)],
    "SeparateDatabaseAndState": [
        migrations.SeparateDatabaseAndState([migrations.RemoveField("Item", "note")])
    ],
    "a view under another": [
        migrations.RemoveConstraint("Item", "stock"),
        migrations.AddConstraint("Item", stock("select qty + 0 as qty from shop_item")),
    ],
}


def rows(sql):
    with connection.cursor() as cursor:
        return cursor.execute(sql).fetchall()


def migration_of(operations, atomic=True):
    migration = migrations.Migration("step", "shop")
    migration.operations, migration.atomic = operations, atomic
    return migration


def run(step, state, atomic=True):
    with connection.schema_editor(atomic=atomic) as editor:
        return step(state.clone(), editor)


@pytest.fixture
def state():
    # Django never closes a database in memory.
    connection.connection = None
    state = run(migration_of(INITIAL).apply, ProjectState())
    for table, values in {"shelf": "1, 1", "item": "1, 5, null, 1", "tag": "1"}.items():
        rows(f"insert into shop_{table} values ({values})")
    rows("insert into shop_tag_items values (1, 1, 1)")
    yield state
    connection.connection.close()


def assert_rules_are_at_work(state, qty):
    (options,) = item_options(state.apps)
    (column,) = (it.column for it in options.concrete_fields if it.name in ("qty", "amount"))
    update = f"update {options.db_table} set {column} = "
    heard = rows("select * from log")
    with pytest.raises(IntegrityError, match="tagged"):
        rows(f"{update} -1")
    rows(f"{update} {qty}")
    assert rows("select * from stocked") == [(qty,)]
    assert rows("select * from log") == [*heard, (qty,)]
    assert rows("check rules") == rows("pragma foreign_key_check") == []


@pytest.mark.parametrize("atomic", [True, False], ids=["atomic", "not atomic"])
@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation(state, name, atomic):
    migration = migration_of(OPERATIONS[name], atomic)
    after = run(migration.apply, state, atomic)
    assert rows("select * from log") == [(5,)]
    assert_rules_are_at_work(after, 6)
    run(migration.unapply, state, atomic)
    assert_rules_are_at_work(state, 7)


def test_the_first_migration_is_undone(state):
    run(migration_of(INITIAL).unapply, ProjectState())
    assert connection.introspection.table_names(include_views=True) == []
    assert connection.connection.rules() == []


@pytest.mark.parametrize("atomic", [True, False])
@pytest.mark.parametrize(
    ("operation", "error"),
    [
        (migrations.RemoveField("Item", "shelf"), "tagged"),
        (migrations.AddConstraint("Item", Assertion(name="never", check="0")), "never"),
        (
            migrations.AddConstraint("Item", MaterializedView(name="v", query="select * from no")),
            "no such table: no",
        ),
    ],
)
def test_a_refused_migration_changes_nothing(state, operation, error, atomic):
    with pytest.raises(django.db.DatabaseError, match=error):
        run(migration_of([operation], atomic).apply, state, atomic)
    assert not connection.in_atomic_block and rows("pragma foreign_keys") == [(1,)]
    assert_rules_are_at_work(state, 6)


def test_a_changed_view_is_detected_and_its_readers_hear_the_difference(state):
    rows("create rule gone after delete on stock begin insert into log values (-old.id); end")
    changed = state.clone()
    changed.remove_constraint("shop", "item", "stock")
    changed.add_constraint("shop", "item", stock("select id, qty from shop_item where qty > 5"))
    detector = MigrationAutodetector(state, changed, MigrationQuestioner())
    (migration,) = detector._detect_changes()["shop"]
    assert "ariel.django.constraints.MaterializedView(" in MigrationWriter(migration).as_string()
    with connection.schema_editor(collect_sql=True) as editor:
        migration.apply(state.clone(), editor, collect_sql=True)
    assert editor.collected_sql[-1].startswith('create or replace materialized view "stock"')
    run(migration.apply, state)
    assert rows("select * from log") == [(5,), (-1,)]
