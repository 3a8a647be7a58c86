"""Types of the standard library, numpy and Django that JSON has no word for.

Neither numpy nor Django is imported: a process that has such a value has loaded them.
"""

import array
import collections
import ipaddress
import pathlib
import re
import sys
from collections.abc import ItemsView, KeysView, ValuesView
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import msgspec

WRITTEN_AS_TEXT = (bytes, bytearray, memoryview, date, time, timedelta, Decimal, UUID)
_ADDRESSES = [
    getattr(ipaddress, f"IPv{version}{kind}")
    for version in "46"
    for kind in ("Address", "Network", "Interface")
]
_MADE_FROM_TEXT = (pathlib.PurePath, Fraction, complex, ZoneInfo, *_ADDRESSES)

#: The types that a note may name where no annotation does.
TYPES: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(str, int, float, bool, list, dict, tuple, set, frozenset, range, datetime, timezone),
        *(collections.deque, collections.OrderedDict, collections.defaultdict, collections.Counter),
        *(pathlib.PosixPath, pathlib.PurePosixPath, pathlib.PureWindowsPath, re.Pattern),
        *WRITTEN_AS_TEXT,
        *_MADE_FROM_TEXT,
    )
}


def is_numpy(kind: type) -> bool:
    numpy = sys.modules.get("numpy")
    return numpy is not None and issubclass(kind, numpy.generic | numpy.ndarray)


def is_lazy(value: object) -> bool:
    """Whether this is Django's stand-in for text that is made when it is needed."""
    functional = sys.modules.get("django.utils.functional")
    return functional is not None and isinstance(value, functional.Promise)


def simplify(value: Any) -> Any:
    """Return the value in simpler types, or `NotImplemented`."""
    if isinstance(value, ZoneInfo):
        return value.key or NotImplemented
    if isinstance(value, (*_MADE_FROM_TEXT, collections.UserString)):
        return str(value)
    if isinstance(value, timezone):
        return time(tzinfo=value).isoformat().removeprefix("00:00:00")
    if isinstance(value, re.Pattern) and isinstance(value.pattern, str):
        return value.pattern
    if isinstance(value, range | KeysView | ValuesView | ItemsView | array.array):
        # No more than this fits in a value, and a range may be endless for all purposes.
        return list(value) if not isinstance(value, range) or not value[2**22 :] else NotImplemented
    if isinstance(value, collections.UserList):
        return list(value)
    if is_numpy(type(value)):
        simpler = (value.astype(str) if value.dtype.kind == "M" else value).tolist()
        return NotImplemented if type(simpler) is type(value) else simpler
    if is_lazy(value):
        # Django's own way to the value, which need not be text.
        return getattr(value, "_proxy____cast", value.__str__)()
    if type(value).__module__ in ("pydantic.networks", "pydantic_core._pydantic_core"):
        return str(value) if hasattr(value, "scheme") or hasattr(value, "email") else NotImplemented
    return NotImplemented


def detail_of(value: Any) -> Any:
    """Return what `rebuild` needs beside the value's JSON, or None."""
    if isinstance(value, datetime | time):
        # pytz calls its name `zone`.
        zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
        return [zone, value.fold] if zone or value.fold else None
    if isinstance(value, range):
        return [value.start, value.stop, value.step]
    if isinstance(value, re.Pattern):
        return int(value.flags)
    if isinstance(value, collections.deque):
        return value.maxlen
    if isinstance(value, collections.defaultdict):
        name = getattr(value.default_factory, "__name__", "")
        return name if TYPES.get(name) is value.default_factory else None
    if isinstance(value, array.array):
        return value.typecode
    if is_numpy(type(value)):
        return [value.dtype.str, list(value.shape)]
    return None


def rebuild(kind: Any, data: Any, detail: Any = None) -> Any:
    """Make a value of this type from its JSON, or return `NotImplemented`."""
    if is_numpy(kind):
        return _numpy(kind, data, detail)
    if kind is range and detail:
        return range(*detail)
    if kind is array.array and detail:
        return array.array(detail, data)
    if not isinstance(data, str):
        return NotImplemented
    if kind is timezone:
        return time.fromisoformat(f"00:00:00{data}").tzinfo or UTC
    if kind is re.Pattern:
        return re.compile(data, detail or 0)
    if kind in (datetime, time):
        # Not msgspec's parser, which takes no offset with seconds.
        return with_zone(kind.fromisoformat(data), detail)
    if kind in WRITTEN_AS_TEXT:
        return msgspec.convert(data, kind)
    if kind in TYPES.values() and issubclass(kind, _MADE_FROM_TEXT):
        return TYPES[kind.__name__](data)
    return NotImplemented


def with_zone(value: Any, detail: Any) -> Any:
    if not (detail and isinstance(value, datetime | time)):
        return value
    zone, fold = detail
    zoned = value.replace(tzinfo=ZoneInfo(zone) if zone else value.tzinfo, fold=fold)
    if isinstance(value, datetime) and value.tzinfo and zoned.utcoffset() != value.utcoffset():
        # The two machines know different rules for the zone. The instant is what was sent.
        return value.astimezone(zoned.tzinfo)
    return zoned


def _numpy(kind: Any, data: Any, detail: Any) -> Any:
    numpy = sys.modules["numpy"]
    is_array = issubclass(kind, numpy.ndarray)
    if not detail:
        return numpy.array(data) if is_array else kind(data)
    dtype = numpy.dtype(detail[0])
    if dtype.kind == "V" or dtype.itemsize > 2**16 or (is_array and kind is not numpy.ndarray):
        raise ValueError(f"a {kind.__name__} of {dtype} cannot be rebuilt from JSON")
    if dtype.kind == "S":
        data = numpy.frompyfunc(lambda text: msgspec.convert(text, bytes), 1, 1)(data)
    if dtype.kind == "m" and isinstance(numpy.timedelta64(1).astype(dtype).item(), timedelta):
        data = numpy.frompyfunc(lambda text: msgspec.convert(text, timedelta), 1, 1)(data)
    made = numpy.array(data, dtype).reshape(detail[1])
    if not (is_array or isinstance(made[()], kind)):
        raise ValueError(f"expected {kind.__name__}, got {dtype}")
    return made if is_array else made[()]
