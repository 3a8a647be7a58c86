"""Values on their way to PostgreSQL and back."""

import re
from collections.abc import Sequence

import msgspec
from psycopg.abc import Buffer
from psycopg.adapt import Loader

# PostgreSQL's text cannot hold NUL. It is stored as U+0001 "0", and U+0001 itself as U+0001 "1",
# which keeps both equality and order. JSON never holds either character unescaped.
_ESCAPED = re.compile("\x01([01])")


def escape(text: str) -> str:
    return text.replace("\x01", "\x011").replace("\x00", "\x010")


class TextLoader(Loader):
    def load(self, data: Buffer) -> str:
        text = str(data, "utf-8")
        return _ESCAPED.sub(lambda match: chr(int(match[1])), text) if "\x01" in text else text


def array(values: Sequence[object], *, binary: bool = False) -> str:
    """Write an array literal, many times faster than the driver adapts a list."""
    if not binary:
        # JSON without escapes differs from such a literal only in its brackets.
        encoded = msgspec.json.encode(values)
        if b"\\" not in encoded:
            return f"{{{encoded[1:-1].decode()}}}"
    return f"{{{','.join(map(_element, values))}}}"


def _element(value: object) -> str:
    if isinstance(value, str):
        quoted = escape(value).replace("\\", "\\\\").replace('"', '\\"')
        return f'"{quoted}"'
    if isinstance(value, bytes):
        return f'"\\\\x{value.hex()}"'
    return "NULL" if value is None else repr(value)


def bind(values: Sequence[object]) -> list[object]:
    return [
        escape(each) if isinstance(each, str) else array(each) if isinstance(each, list) else each
        for each in values
    ]
