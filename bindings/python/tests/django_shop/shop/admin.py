from django.contrib import admin

from ariel.django.admin import ModelAdmin

from .models import Account, Entry, Loan


class EntryInline(admin.TabularInline):
    model = Entry


@admin.register(Account)
class AccountAdmin(ModelAdmin):
    """Its inlines and deletes can be refused too, which takes Ariel's ModelAdmin to show."""

    inlines = [EntryInline]


# Django's own ModelAdmin shows what validation finds.
admin.site.register(Loan)
