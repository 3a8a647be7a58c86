"""What JSON does not say about a value, and how that travels with it.

JSON cannot tell a tuple from a list, or one class from another with the same fields. A note can.
It is written as spaces and tabs before the closing bracket, which the server keeps like the rest
of the text. A marker key was rejected: every other reader would see it, older workers would refuse
it, it would change idempotency digests, and users' data could look like it. A checksum ties the
note to its text, so JSON that was edited or written by hand is always validated.
"""

import re
import zlib
from typing import Any

import msgspec
from msgspec import UNSET, Struct, field

from synthorg.tasks.validation import too_large
from synthorg.tasks.wrapping import unwrap, wrap

_BLANKS, _BITS = bytes.maketrans(b"01", b" \t"), bytes.maketrans(b" \t", b"01")
#: A note starts with one of these bytes. The second says that the JSON alone is ambiguous.
_PLAIN, _AMBIGUOUS = b"\xb5", b"\xb6"
#: A flag in the byte after the checksum.
_DEFLATED = 1
_MAX_BYTES = 32 * 1024 * 1024
TAB = ord("\t")


class Note(Struct, omit_defaults=True, frozen=True):
    """The note on one value. A value that is just what its JSON reads as needs none."""

    #: Names of its class and then of the bases. None are given for JSON's own types.
    types: tuple[str, ...] = field(default=(), name="t")
    #: The value's JSON, if a serializer has changed it or left it out.
    value: Any = field(default=UNSET, name="v")
    #: What else its type needs, such as a time's zone.
    detail: Any = field(default=None, name="d")
    items: "tuple[Note | None, ...]" = field(default=(), name="i")
    keys: "tuple[Note | None, ...]" = field(default=(), name="k")
    fields: "dict[str, Note | None]" = field(default={}, name="f")
    #: Attributes that are not fields.
    private: "dict[str, Note | None]" = field(default={}, name="p")
    #: A model's fields that were left at their defaults.
    unset: tuple[str, ...] = field(default=(), name="u")
    #: Only the class that holds this value can make it again.
    opaque: bool = field(default=False, name="o")


NO_NOTE = Note()

_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder(Note).decode


def _blanks(payload: bytes) -> bytes:
    return format(int.from_bytes(payload), "b").encode().translate(_BLANKS)


# JSON has no raw tab inside a string, so this cannot match users' text.
_UNAMBIGUOUS = re.compile(rb"(?<![ \t])%b[ \t]+" % _blanks(_PLAIN))


def attach(data: bytes, note: Note, *, ambiguous: bool = False) -> bytes:
    """Add a note to compact JSON. A string or a number has no room, and is put in an object."""
    if not data.endswith((b"]", b"}")):
        data = wrap(data)
    text = _encode(note)
    if len(text) > _MAX_BYTES:
        raise too_large("value", len(text), _MAX_BYTES)
    is_long = len(text) > 64
    flags = _DEFLATED * is_long
    packed = bytes([flags]) + (zlib.compress(text, wbits=-15) if is_long else text)
    start = _AMBIGUOUS if ambiguous else _PLAIN
    return data[:-1] + _blanks(start + _checksum(data, packed) + packed) + data[-1:]


def detach(data: bytes) -> tuple[bytes, Note | None]:
    """Return the JSON and its note. Any other white space is only white space."""
    if TAB not in data:
        return data, None
    head = data[:-1].rstrip(b" \t")
    bits = data[len(head) : -1].translate(_BITS)
    payload = int(bits or b"0", 2).to_bytes((len(bits) + 7) // 8)
    bare, packed = head + data[-1:], payload[5:]
    if payload[:1] not in (_PLAIN, _AMBIGUOUS) or payload[1:5] != _checksum(bare, packed):
        return data, None
    try:
        flags, text = packed[0], packed[1:]
        if flags & _DEFLATED:
            text = zlib.decompressobj(-15).decompress(text, _MAX_BYTES)
        note = _decode(text)
    except (zlib.error, msgspec.DecodeError, RecursionError, LookupError, UnicodeError):
        return data, None
    return bytes(unwrap(bare)), note


def read_plain(data: bytes) -> Any:
    """Return the JSON values alone."""
    return msgspec.json.decode(unwrap(data))


def identity(content: bytes) -> bytes:
    """Return JSON without the notes that are not needed to tell its values from others."""
    return _UNAMBIGUOUS.sub(b"", content) if TAB in content else content


def _checksum(data: bytes, packed: bytes) -> bytes:
    return zlib.crc32(packed, zlib.crc32(data)).to_bytes(4)
