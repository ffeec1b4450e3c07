"""Waiting for other connections, and a subscription's loop."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator

from . import _native

# Python handles signals only between calls into the library.
_SLICE = 0.1

_logger = logging.getLogger("ariel")


def _slices(seconds: float | None) -> Iterator[float]:
    """Short waits, at least one, that add up to this time. None is for ever."""
    end = math.inf if seconds is None else time.monotonic() + seconds
    while True:
        yield min(_SLICE, max(0.0, end - time.monotonic()))
        if time.monotonic() >= end:
            return


class WorkerMethods(_native.Connection):
    def wait(self, timeout: float | None = None) -> bool:
        """Block until another connection has committed, a deadline has passed or a lease has ended.

        It meets the deadlines, delivers live queries' changes, and gives False if the time is up
        first. With live queries open, and no subscription, a commit counts only if it changes one.
        """
        return any(_native.wait(self, seconds) for seconds in _slices(timeout))

    def consume(
        self,
        subscription: str,
        handler: Callable[[_native.Delivery], object],
        *,
        idle: float | None = None,
        stop: threading.Event | None = None,
    ) -> None:
        """Hand a subscription's notices to ``handler``, and meet deadlines meanwhile.

        It goes on until ``stop`` is set, or no notice has come for ``idle`` seconds. A transaction
        that the handler leaves open is committed with the acknowledgement. If the handler raises,
        that is rolled back, and the notice comes again after a delay that doubles each time.
        """
        while (delivery := self._next_delivery(subscription, idle, stop)) is not None:
            is_done = False
            try:
                handler(delivery)
                is_done = True
            except Exception:
                _logger.exception("the handler of %r failed", delivery)
            finally:
                if refusal := _native.settle(self, delivery, is_done):
                    _logger.error("%r could not be acknowledged: %s", delivery, refusal)

    def _next_delivery(
        self, subscription: str, idle: float | None, stop: threading.Event | None
    ) -> _native.Delivery | None:
        for seconds in _slices(idle):
            if stop is not None and stop.is_set():
                break
            if (delivery := _native.next_delivery(self, subscription, seconds)) is not None:
                return delivery
        return None
