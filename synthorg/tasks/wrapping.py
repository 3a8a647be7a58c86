"""A result that is one string or number is stored in an object, if a note must go with it.

Only a reader that asks for it sees that object. The tab tells it from a user's own: no JSON
encoder writes one there.
"""

from typing import AnyStr

import msgspec
from msgspec import Raw

_START = '{"$value"\t:'
_START_BYTES = _START.encode()


def wrap(data: bytes) -> bytes:
    return b"%b%b}" % (_START_BYTES, data)


def unwrap(data: AnyStr) -> Raw:
    """Return stored JSON as the handler's value, whether or not it was wrapped."""
    if data.startswith(_START if isinstance(data, str) else _START_BYTES):
        return msgspec.json.decode(data, type=dict[str, Raw])["$value"]
    return Raw(data)
