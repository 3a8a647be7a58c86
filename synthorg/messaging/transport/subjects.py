"""What subjects and names may look like, and which subjects a pattern matches."""

import functools
import re

from synthorg.errors import InvalidRequest

INBOX = "_INBOX."

#: SynthOrg's own traffic, which a pattern that starts with a wildcard does not match.
INTERNAL = (INBOX, "$", *(f"synthorg.{part}." for part in ("tasks", "bus", "workers", "agents")))

_MAX_SUBJECT_BYTES = 1024
_NAME = re.compile(r"[\w.:-]{1,100}")


def check_subject(subject: str, *, wildcards: bool = False) -> None:
    """Refuse what NATS would misread, so that every driver takes the same subjects."""
    if not isinstance(subject, str):
        raise InvalidRequest(f"a subject is text, not {type(subject).__name__}", field="subject")
    if problem := _problem(subject, wildcards):
        raise InvalidRequest(f"the subject {subject[:100]!r} {problem}", field="subject")


@functools.lru_cache(maxsize=1024)
def _problem(subject: str, wildcards: bool) -> str:
    if " " in subject or not subject.isprintable():
        return "holds a space or a control character"
    if len(subject.encode()) > _MAX_SUBJECT_BYTES:
        return f"is longer than {_MAX_SUBJECT_BYTES} bytes"
    tokens = subject.split(".")
    if "" in tokens:
        return "has an empty part; expected words joined by dots, such as 'orders.new'"
    if subject.startswith((INBOX, "$")):
        return f"is reserved: names that start with '$' or {INBOX!r} belong to the broker"
    if "*" not in subject and ">" not in subject:
        return ""
    if not wildcards:
        return "holds a wildcard, which only a subscription may"
    if ">" in tokens[:-1] or any(len(t) > 1 and ("*" in t or ">" in t) for t in tokens):
        return "misplaces a wildcard: '*' stands for one whole part, and '>' for all the last"
    return ""


def check_name(name: str, field: str) -> None:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InvalidRequest(
            f"{field} takes 1 to 100 letters, digits, '_', '-', '.' or ':'; got {name!r:.100}",
            field=field,
        )


def covers(pattern: str, subject: str) -> bool:
    """Whether the pattern matches the subject; or, given a second pattern, all that it matches."""
    if pattern == subject:
        return True
    # Otherwise `>` would receive other people's replies.
    if pattern[0] in "*>" and subject.startswith(INTERNAL):
        return False
    pattern_tokens, subject_tokens = pattern.split("."), subject.split(".")
    for expected, token in zip(pattern_tokens, subject_tokens, strict=False):
        if expected == ">":
            return True
        if token == ">" or expected not in ("*", token):
            return False
    return len(pattern_tokens) == len(subject_tokens)
