"""Live queries."""

from __future__ import annotations

import itertools
import logging
import threading
import weakref
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from . import _native
from ._live_rows import RowMaker
from ._native import Change, Difference, Result

if TYPE_CHECKING:
    from ._live_stream import Poller, Stream

# A query with no callback keeps so many changes for an ``async for`` that has yet to start.
_MOST_UNHEARD = 1000

_logger = logging.getLogger("ariel")


class Live:
    """A query whose result follows the database. One with a callback lasts until it is closed."""

    __module__ = "ariel"

    def __init__(
        self,
        switchboard: Switchboard,
        sql: str,
        parameters: Sequence[Any] | Mapping[str, Any],
        callback: Callable[[Change], object] | None,
        on_error: Callable[[Exception], object] | None,
    ) -> None:
        self.error: Exception | None = None
        """What has ended it, if anything has."""
        self._switchboard = switchboard
        self._connection = switchboard.connection()
        self._number = next(switchboard.numbers)
        self._sql = sql
        self._callback = callback
        self._on_error = on_error
        self._handle, first = _native.open_live(
            self._connection, sql, parameters, self._number, switchboard.receive
        )
        self._is_closed = False
        self._maker = switchboard.maker(sql, first.names())
        self._make = self._maker.make()
        self._result = Result(first.rows(self._make))
        self._shown: list[Any] | None = None
        self._streams: tuple[Stream, ...] = ()
        self._first = None if callback else self._result.rows.copy()
        self._unheard: list[Difference] = []

    @property
    def rows(self) -> list[Any]:
        """The result as of the last delivery. Raises the error that has ended it, if one has."""
        if self.error is not None:
            raise self.error
        if self._shown is None:
            self._shown = self._result.rows.copy()
        return self._shown

    @property
    def closed(self) -> bool:
        return not self._handle.is_open()

    def explain(self) -> str:
        """Say how it is kept up to date, and why it was last read whole."""
        return self._handle.explain()

    def close(self) -> None:
        self._is_closed = True
        self._end()

    def __enter__(self) -> Live:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __aiter__(self) -> AsyncIterator[Change]:
        """Its changes, until it is closed. Other connections' commits arrive by themselves."""
        from ._live_stream import Changes

        return Changes(self)

    def _open_stream(self) -> Stream:
        from ._live_stream import Poller, Stream

        switchboard = self._switchboard
        with switchboard.lock:
            rows = self._result.rows.copy() if self._first is None else self._first
            stream = Stream(rows, self._unheard)
            self._first, self._unheard = None, []
            self._streams += (stream,)
            switchboard.poller = switchboard.poller or Poller(switchboard.connection)
        return stream

    def _close_stream(self, stream: Stream) -> None:
        self._streams = tuple(other for other in self._streams if other is not stream)

    async def _next_change(self, stream: Stream) -> Change:
        while not self._is_closed:
            if (change := stream.take()) is not None:
                return change
            if self.error is not None:
                raise self.error
            if self.closed or self._switchboard.poller is None:
                break
            await self._switchboard.poller.until(stream)
        raise StopAsyncIteration

    def _end(self) -> None:
        self._handle.close()
        self._switchboard.forget(self._number)
        for stream in self._streams:
            stream.wake()

    def _take_in(self, news: _native.RawChange | Exception) -> Change | Exception:
        """Show a change, and give what the owner is to hear."""
        try:
            if isinstance(news, Exception):
                raise news
            former = self._make
            if not news.has_names(self._maker.names):
                self._maker = self._switchboard.maker(self._sql, news.names())
                self._make = self._maker.make()
            difference = news.difference(self._make, former)
        except Exception as error:
            self.error = error
            self._end()
            return error
        self._shown = None
        for stream in self._streams:
            stream.put(difference)
        if self._first is not None:
            self._unheard.append(difference)
            if len(self._unheard) > _MOST_UNHEARD:
                self._first, self._unheard = None, []
        return self._result.follow(difference)

    def _tell(self, news: Change | Exception) -> None:
        try:
            if self._is_closed:
                return
            if isinstance(news, Change):
                if self._callback is not None:
                    self._callback(news)
            elif self._on_error is not None:
                self._on_error(news)
            elif self._callback is not None:
                _logger.error("the live query %r has ended: %s", self._sql, news)
        except Exception:
            # The write has committed, and must not seem to have failed.
            _logger.exception("the callback of %r failed", self._sql)


class Switchboard:
    """Takes a connection's news to its live queries. Only those hold on to the connection."""

    def __init__(self, connection: _native.Connection) -> None:
        self._connection = weakref.ref(connection)
        self.numbers = itertools.count()
        # Keeps two threads from taking in changes out of order.
        self.lock = threading.RLock()
        self.poller: Poller | None = None
        self._queries: weakref.WeakValueDictionary[int, Live] = weakref.WeakValueDictionary()
        self._with_callbacks: dict[int, Live] = {}
        self._makers: weakref.WeakValueDictionary[object, RowMaker] = weakref.WeakValueDictionary()
        self._untold: deque[tuple[Live, Change | Exception]] = deque()
        self._calling = threading.Lock()

    def connection(self) -> Any:
        return self._connection()

    def maker(self, sql: str, names: list[str]) -> RowMaker:
        connection = self.connection()
        key = (sql, *names, id(connection.row_factory), id(connection.text_factory))
        maker = self._makers.get(key) or RowMaker(connection, sql, names)
        self._makers[key] = maker
        return maker

    def add(self, live: Live) -> None:
        self._queries[live._number] = live
        if live._callback or live._on_error:
            self._with_callbacks[live._number] = live

    def forget(self, number: int) -> None:
        self._queries.pop(number, None)
        self._with_callbacks.pop(number, None)

    def close(self) -> None:
        for live in list(self._queries.values()):
            live.close()

    def receive(self) -> None:
        """Show every change, and then run the callbacks in order, unless that is under way."""
        with self.lock:
            connection: Any = self._connection()
            for number, raw in _native.take_live_news(connection) if connection._is_open else ():
                if live := self._with_callbacks.get(number) or self._queries.get(number):
                    self._untold.append((live, live._take_in(raw)))
        while self._untold and self._calling.acquire(False):
            try:
                while self._untold:
                    live, news = self._untold.popleft()
                    live._tell(news)
            finally:
                self._calling.release()


class LiveMethods(_native.Connection):
    _switchboard: Switchboard | None = None

    def live(
        self,
        sql: str,
        parameters: Sequence[Any] | Mapping[str, Any] | Callable[[Change], object] = (),
        callback: Callable[[Change], object] | None = None,
        *,
        on_error: Callable[[Exception], object] | None = None,
    ) -> Live:
        """Keep a ``select``'s result up to date, and tell ``callback`` of each change to it.

        This connection's commits are delivered before they return. Those of others are delivered
        by ``tick``, ``wait`` and the next write. If the query can no longer run, ``on_error`` gets
        the error, and ``rows`` raises it.
        """
        if callable(parameters) and callback is None:
            callback, parameters = parameters, ()
        if callable(parameters) or not (callback is None or callable(callback)):
            raise TypeError("live() takes the query, its parameters and then a callable")
        switchboard = self._switchboard = self._switchboard or Switchboard(self)
        with switchboard.lock:
            live = Live(switchboard, sql, parameters, callback, on_error)
            switchboard.add(live)
        # Reading a view may have brought it up to date.
        switchboard.receive()
        return live

    def _refresh_live_queries(self) -> None:
        """After a commit that was no statement's."""
        if self._switchboard is not None and self._is_open and not self.in_transaction:
            _native.wait(self, 0)

    def _close_live_queries(self) -> None:
        if self._switchboard is not None:
            self._switchboard.close()
