"""Shows any rule's refusal in Django's admin."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from django.contrib import admin, messages
from django.core.exceptions import ValidationError
from django.db import IntegrityError, connections, router, transaction
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect

import ariel

from .constraints import left_to_the_save, validation_error

__all__ = ["ModelAdmin"]

#: The attribute of a request that holds the refusal of its first attempt.
_REFUSAL = "_ariel_refusal"


class ModelAdmin(admin.ModelAdmin):  # type: ignore[type-arg]
    """Judges a form and its inlines by saving them together. So it also shows the refusals that
    validating one instance cannot foresee: those of deferred rules, deletes and actions."""

    def _attempt(
        self, request: HttpRequest, view: Callable[[], HttpResponse]
    ) -> HttpResponse | ValidationError:
        if request.method != "POST":
            return view()
        using = router.db_for_write(self.model)
        queued = getattr(getattr(request, "_messages", None), "_queued_messages", [])
        earlier = len(queued)
        try:
            with transaction.atomic(using=using), left_to_the_save():
                response = view()
                # Under ATOMIC_REQUESTS the commit comes too late to be answered.
                with connections[using].cursor() as cursor:
                    cursor.execute("process rules")
                return response
        except IntegrityError as error:
            if not isinstance(error.__cause__, ariel.Abort):
                raise
            # The view may have announced its success already.
            del queued[earlier:]
            return validation_error(error.__cause__)

    def _redirect_if_refused(
        self, request: HttpRequest, view: Callable[[], HttpResponse]
    ) -> HttpResponse:
        outcome = self._attempt(request, view)
        if not isinstance(outcome, ValidationError):
            return outcome
        self.message_user(request, " ".join(outcome.messages), messages.ERROR)
        return HttpResponseRedirect(request.get_full_path())

    def changeform_view(self, request: HttpRequest, *arguments: Any, **options: Any) -> Any:
        view = partial(super().changeform_view, request, *arguments, **options)
        outcome = self._attempt(request, view)
        if not isinstance(outcome, ValidationError):
            return outcome
        # This time the form is invalid, so it comes back with what was typed.
        setattr(request, _REFUSAL, outcome)
        with left_to_the_save():
            return view()

    def get_form(self, request: HttpRequest, *arguments: Any, **options: Any) -> Any:
        form: Any = super().get_form(request, *arguments, **options)
        refusal = getattr(request, _REFUSAL, None)
        if refusal is None:
            return form

        def full_clean(bound: Any) -> None:
            form.full_clean(bound)
            bound.add_error(None, refusal)

        return type(form)(form.__name__, (form,), {"full_clean": full_clean})

    def delete_view(self, request: HttpRequest, *arguments: Any, **options: Any) -> Any:
        view = partial(super().delete_view, request, *arguments, **options)
        return self._redirect_if_refused(request, view)

    def changelist_view(self, request: HttpRequest, *arguments: Any, **options: Any) -> Any:
        view = partial(super().changelist_view, request, *arguments, **options)
        return self._redirect_if_refused(request, view)
