"""The one place that turns a user's file into text, however it was saved."""

import codecs
from pathlib import Path

from synthorg.errors import ConfigError

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, encoding: str | None = None) -> str:
    """Read a file as `decode_text` does."""
    return decode_text(read_bytes(path), str(path), encoding)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None


def decode_text(
    data: bytes, source: str, encoding: str | None = None, *, remedy: str = "save the file as UTF-8"
) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with every line ending in a plain newline.

    A legacy code page is never guessed: the wrong one would change the text silently.
    """
    encoding = encoding or _detect(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ConfigError(f"there is no text encoding called {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = _unify_newlines(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        raise ConfigError(
            f"{source}, line {line}: byte 0x{data[error.start]:02x} is not valid "
            f"{encoding.upper()}; {remedy}"
        ) from None
    return _unify_newlines(text.lstrip("\ufeff").removesuffix("\x1a"))


def _unify_newlines(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _detect(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Every format that is read here starts with an ASCII character, so a zero byte beside it
    # gives away UTF-16 that has no mark.
    if len(data) >= 2 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"
