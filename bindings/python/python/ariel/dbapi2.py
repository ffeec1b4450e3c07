"""Everything that the standard ``sqlite3`` module has."""

import datetime as _datetime
from collections.abc import Sequence as _Sequence

from ._blob import Blob as Blob
from ._codes import *
from ._connection import Connection as Connection
from ._connection import connect as connect
from ._constants import *
from ._native import Cursor as Cursor
from ._native import Row as Row
from ._native import complete_statement as complete_statement
from ._native import enable_callback_tracebacks as enable_callback_tracebacks
from ._native import sqlite_version as sqlite_version
from ._standard import DatabaseError as DatabaseError
from ._standard import DataError as DataError
from ._standard import Error as Error
from ._standard import IntegrityError as IntegrityError
from ._standard import InterfaceError as InterfaceError
from ._standard import InternalError as InternalError
from ._standard import NotSupportedError as NotSupportedError
from ._standard import OperationalError as OperationalError
from ._standard import PrepareProtocol as PrepareProtocol
from ._standard import ProgrammingError as ProgrammingError
from ._standard import Warning as Warning
from ._values import adapt as adapt
from ._values import adapters as adapters
from ._values import converters as converters
from ._values import register_adapter as register_adapter
from ._values import register_converter as register_converter

apilevel = "2.0"
paramstyle = "qmark"
threadsafety = 3
sqlite_version_info = tuple(int(part) for part in sqlite_version.split("."))

Binary = memoryview
Date = _datetime.date
Time = _datetime.time
Timestamp = _datetime.datetime

_Sequence.register(Row)


def TimestampFromTicks(ticks: float) -> _datetime.datetime:
    return Timestamp.fromtimestamp(ticks).replace(microsecond=0)


def DateFromTicks(ticks: float) -> _datetime.date:
    return TimestampFromTicks(ticks).date()


def TimeFromTicks(ticks: float) -> _datetime.time:
    return TimestampFromTicks(ticks).time()
