from django.db import migrations, models

RULES = [
    "create assertion solvent check (not exists (select * from shop_account where balance < 0))",
    """create assertion balanced check ((select total(amount) from shop_entry) = 0)
       initially deferred""",
    "create rule kept after delete on shop_entry begin select raise(abort, 'entries stay'); end",
    """create rule post after insert on shop_entry begin
         update shop_account set balance = balance + new.amount where id = new.account_id;
       end""",
    """create materialized view shop_wealth as
       select owner, sum(balance) as total from shop_account group by owner""",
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
        migrations.RunSQL(";\n".join(RULES)),
    )
