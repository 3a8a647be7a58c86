"""What ids and names may look like. Those that go into NATS subjects are one plain token."""

import os
import re
import time
from typing import Annotated

from msgspec import Meta

DEFAULT_QUEUE = "default"
DEFAULT_TIER = "standard"

# Patterns are written for JSON Schema, where `$` is the very end. Python's `$` also matches
# before a last newline, so the annotations below validate with `\Z`.
ID_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_:-]{0,127}$"
LANE_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_-]{0,63}$"
NAME_PATTERN = r"^\w[\w.:-]{0,199}$"
KEY_PATTERN = r"^[^\x00]{1,255}$"

#: How an error message words each pattern.
RULES = {
    ID_PATTERN: "1 to 128 letters, digits, '_', '-' or ':', not starting with '-' or ':'",
    LANE_PATTERN: "1 to 64 letters, digits, '_' or '-', not starting with '-'",
    NAME_PATTERN: "1 to 200 letters, digits, '_', '-', '.' or ':', starting with a letter or digit",
    KEY_PATTERN: "1 to 255 characters, none of them NUL",
}


def strict(pattern: str) -> str:
    """Return the pattern as Python must be given it."""
    return pattern.removesuffix("$") + r"\Z"


def _meta(pattern: str) -> Meta:
    return Meta(pattern=strict(pattern), extra_json_schema={"pattern": pattern})


Id = Annotated[str, _meta(ID_PATTERN)]
LaneName = Annotated[str, _meta(LANE_PATTERN)]
Name = Annotated[str, _meta(NAME_PATTERN)]
Key = Annotated[str, _meta(KEY_PATTERN)]

#: A queue and a tier: the unit that has one JetStream consumer and one dispatch window.
Lane = tuple[str, str]


def matches(pattern: str, text: str) -> bool:
    return re.fullmatch(pattern, text) is not None


def new_id() -> str:
    """Make a unique id. It starts with the time, so that new rows share index pages."""
    return f"{time.time_ns() // 1_000_000:011x}{os.urandom(8).hex()}"
