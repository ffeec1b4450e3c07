"""A live query's changes for ``async for``."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from . import _native
from ._native import Change, Difference, Result

if TYPE_CHECKING:
    from ._live import Live

# SQLite cannot wake a process when another commits, so the file is looked at this often.
_POLL = 0.005


class Stream:
    """The changes that one loop has yet to see. Any thread may put them."""

    def __init__(self, rows: list[Any], unheard: Iterable[Difference]) -> None:
        self._result = Result(rows)
        self._differences = deque(unheard)
        self._loop = asyncio.get_running_loop()
        self.woken = asyncio.Event()

    def put(self, difference: Difference) -> None:
        self._differences.append(difference)
        self.wake()

    def wake(self) -> None:
        # Its loop may have been closed under it.
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self.woken.set)

    def take(self) -> Change | None:
        self.woken.clear()
        return self._result.follow(self._differences.popleft()) if self._differences else None


class Changes:
    """A live query's iterator. Unlike a generator, it outlasts a wait that is cancelled."""

    def __init__(self, live: Live) -> None:
        self._live = live
        self._stream: Stream | None = None

    def __aiter__(self) -> Changes:
        return self

    async def __anext__(self) -> Change:
        self._stream = self._stream or self._live._open_stream()
        return await self._live._next_change(self._stream)

    def __del__(self) -> None:
        if self._stream is not None:
            self._live._close_stream(self._stream)


class Poller:
    """Looks for other connections' commits, once for all of a connection's streams that wait."""

    def __init__(self, connection: Callable[[], Any]) -> None:
        self._connection = connection
        self._waiting: set[Stream] = set()
        self._task: asyncio.Task[None] | None = None

    async def until(self, stream: Stream) -> None:
        """Wait until the stream may have news. Raises what looking at the file has."""
        self._waiting.add(stream)
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._poll())
        task = self._task
        try:
            await stream.woken.wait()
        finally:
            self._waiting.discard(stream)
        if task.done() and not task.cancelled():
            task.result()

    async def _poll(self) -> None:
        try:
            while self._waiting:
                connection = self._connection()
                if connection._is_open and not connection.in_transaction:
                    _native.wait(connection, 0)
                await asyncio.sleep(_POLL)
        finally:
            for stream in self._waiting:
                stream.wake()
