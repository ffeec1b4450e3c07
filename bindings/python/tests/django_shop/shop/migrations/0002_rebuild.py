from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = (("shop", "0001_shop"),)
    operations = (migrations.AlterField("Account", "owner", models.CharField(max_length=80)),)
