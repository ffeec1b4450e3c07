from django.db import models


class Account(models.Model):
    owner = models.CharField(max_length=80)
    balance = models.DecimalField(max_digits=12, decimal_places=2)


class Entry(models.Model):
    account = models.ForeignKey(Account, models.CASCADE)
    amount = models.DecimalField(max_digits=12, decimal_places=2)
    made = models.DateTimeField(auto_now_add=True, null=True)


class Wealth(models.Model):
    owner = models.CharField(max_length=80, primary_key=True)
    total = models.DecimalField(max_digits=12, decimal_places=2)

    class Meta:
        managed = False
