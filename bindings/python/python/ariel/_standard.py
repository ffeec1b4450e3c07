"""The standard module's own classes, so that code which still imports it catches our errors.

A Python that was built without that module gets classes of the same names.
"""

from contextlib import closing
from typing import TYPE_CHECKING

__all__ = [
    "DataError",
    "DatabaseError",
    "Error",
    "IntegrityError",
    "InterfaceError",
    "InternalError",
    "NotSupportedError",
    "OperationalError",
    "PrepareProtocol",
    "ProgrammingError",
    "Warning",
]

if TYPE_CHECKING:
    from sqlite3 import (
        DatabaseError,
        DataError,
        Error,
        IntegrityError,
        InterfaceError,
        InternalError,
        NotSupportedError,
        OperationalError,
        PrepareProtocol,
        ProgrammingError,
        Warning,
    )
else:
    try:
        import _sqlite3
    except ImportError:
        _sqlite3 = None

    def _class(name, base):
        return getattr(_sqlite3, name, None) or type(name, (base,), {"__module__": "ariel"})

    PrepareProtocol = _class("PrepareProtocol", object)
    Warning = _class("Warning", Exception)
    Error = _class("Error", Exception)
    InterfaceError = _class("InterfaceError", Error)
    DatabaseError = _class("DatabaseError", Error)
    DataError = _class("DataError", DatabaseError)
    IntegrityError = _class("IntegrityError", DatabaseError)
    InternalError = _class("InternalError", DatabaseError)
    NotSupportedError = _class("NotSupportedError", DatabaseError)
    OperationalError = _class("OperationalError", DatabaseError)
    ProgrammingError = _class("ProgrammingError", DatabaseError)


def compile_options() -> list[str]:
    """Those of the standard module's SQLite, or none if there is no such module."""
    try:
        from _sqlite3 import Connection

        with closing(Connection(":memory:")) as connection:
            return [option for (option,) in connection.execute("pragma compile_options")]
    except (ImportError, Error):
        return []
