"""Adapters and converters."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any, TypeVar

from . import _native
from ._constants import PARSE_COLNAMES, PARSE_DECLTYPES
from ._standard import DataError, PrepareProtocol, ProgrammingError

T = TypeVar("T")
Converter = Callable[[bytes], Any]

adapters: dict[tuple[type, type], Callable[[Any], Any]] = {}
#: By type name in upper case.
converters: dict[str, Converter] = {}

_MISSING: Any = object()


def register_adapter(kind: type[T], adapter: Callable[[T], Any], /) -> None:
    """Have ``adapter`` turn parameters of exactly this type into values that SQLite takes."""
    if kind in (int, float, str, bytes, bytearray, type(None)):
        _native.adapt_basic_types()
    adapters[kind, PrepareProtocol] = adapter


def register_converter(typename: str, converter: Converter, /) -> None:
    """Have ``converter`` read the columns of this type, where ``detect_types`` finds them."""
    converters[str.upper(typename)] = converter


def adapt(value: Any, protocol: Any = PrepareProtocol, fallback: Any = _MISSING, /) -> Any:
    """Adapt a value to a protocol, as PEP 246 describes."""
    adapter = adapters.get((type(value), protocol))
    if adapter is not None:
        return adapter(value)
    for owner, method, argument in (protocol, "__adapt__", value), (value, "__conform__", protocol):
        convert = getattr(owner, method, None)
        try:
            adapted = None if convert is None else convert(argument)
        except TypeError:
            continue
        if adapted is not None:
            return adapted
    if fallback is _MISSING:
        raise ProgrammingError("can't adapt")
    return fallback


def adapt_parameter(value: Any) -> Any:
    adapted = adapt(value, PrepareProtocol, value)
    return _exact(adapted) if isinstance(adapted, Decimal) else adapted


def _exact(amount: Decimal) -> int | float | str:
    """A number that reads back as this very amount, or failing that its digits."""
    if not amount.is_finite():
        raise DataError(f"cannot bind {amount!r}")
    if -(2**63) <= amount < 2**63 and amount == int(amount):
        return int(amount)
    if Decimal(repr(float(amount))) == amount:
        return float(amount)
    return format(amount, "f")


def bytes_of(value: Any) -> bytes | None:
    """The contents of a buffer, or None if this is not one."""
    try:
        view = memoryview(value)
    except TypeError:
        return None
    if not view.c_contiguous:
        raise BufferError("memoryview: underlying buffer is not C-contiguous")
    return view.tobytes()


def converters_for(
    detect_types: int, columns: list[tuple[str, str | None]]
) -> tuple[Converter | None, ...] | None:
    """The converter for each name and declared type, or None if there is none at all."""
    found = []
    for name, declared in columns:
        converter = None
        if detect_types & PARSE_COLNAMES and "[" in name:
            hint = re.search(r"\[([^\[\]]*)\]", name)
            converter = converters.get(hint[1].upper()) if hint else None
        if converter is None and detect_types & PARSE_DECLTYPES and declared:
            converter = converters.get(declared.partition(" ")[0].partition("(")[0].upper())
        found.append(converter)
    return tuple(found) if any(converter is not None for converter in found) else None


def _read_date(text: bytes) -> datetime.date:
    year, month, day = (int(part) for part in text.split(b"-"))
    return datetime.date(year, month, day)


def _read_timestamp(text: bytes) -> datetime.datetime:
    date, time = text.split(b" ")
    whole, _, fraction = time.partition(b".")
    hour, minute, second = (int(part) for part in whole.split(b":"))
    microsecond = int(fraction[:6].ljust(6, b"0"))
    time_of_day = datetime.time(hour, minute, second, microsecond)
    return datetime.datetime.combine(_read_date(date), time_of_day)


register_adapter(datetime.date, datetime.date.isoformat)
register_adapter(datetime.datetime, lambda moment: moment.isoformat(" "))
register_converter("date", _read_date)
register_converter("timestamp", _read_timestamp)
