from django.db import migrations, models

RULES = [
    "create assertion solvent check (not exists (select * from shop_account where balance < 0))",
    "create rule kept after delete on shop_entry begin select raise(abort, 'entries stay'); end",
]


def money():
    return models.DecimalField(max_digits=12, decimal_places=2)


def key():
    return models.AutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")


class Migration(migrations.Migration):
    operations = (
        migrations.CreateModel(
            "Account",
            [("id", key()), ("owner", models.CharField(max_length=20)), ("balance", money())],
        ),
        migrations.CreateModel(
            "Entry",
            [
                ("id", key()),
                ("account", models.ForeignKey("shop.Account", models.CASCADE)),
                ("amount", money()),
                ("made", models.DateTimeField(auto_now_add=True, null=True)),
            ],
        ),
        migrations.RunSQL(";\n".join(RULES), "drop assertion solvent; drop rule kept"),
    )
