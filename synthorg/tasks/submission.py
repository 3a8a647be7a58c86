"""What a producer sends, and the checks that every way of submitting goes through."""

import hashlib
from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Any, Literal, get_args

import msgspec
from msgspec import Meta, Raw, Struct

from synthorg.errors import RequestError
from synthorg.tasks import validation
from synthorg.tasks.names import Id, Key, LaneName, Name
from synthorg.tasks.validation import check_value, invalid, json_field

Priority = Literal["low", "normal", "high", "critical"]
PRIORITIES: tuple[Priority, ...] = get_args(Priority)

MAX_SECONDS = 100 * 365 * 86400
MAX_DEPENDENCIES = 100_000
_LATEST_TIME = 2e11

Seconds = Annotated[float, Meta(ge=0, le=MAX_SECONDS)]
Timeout = Annotated[float, Meta(gt=0, le=MAX_SECONDS)]
Count = Annotated[int, Meta(ge=1, le=1_000_000)]
Tokens = Annotated[int, Meta(ge=0, le=10**12)]
AwareDatetime = Annotated[datetime, Meta(tz=True)]
_TraceText = Annotated[str, Meta(max_length=512)]
JsonArray = Annotated[Raw, Meta(extra_json_schema={"type": ["array", "null"]})]
JsonObject = Annotated[Raw, Meta(extra_json_schema={"type": ["object", "null"]})]


class Options(Struct, frozen=True, omit_defaults=True):
    """The options that come from the request, else the handler, else the settings."""

    queue: LaneName | None = None
    tier: LaneName | None = None
    priority: Priority | None = None
    max_attempts: Count | None = None
    timeout: Timeout | None = None
    backoff: Seconds | None = None


class Submission(Struct, forbid_unknown_fields=True, gc=False):
    """A task to run. Only `name` is needed."""

    name: Name
    args: JsonArray = json_field()
    kwargs: JsonObject = json_field()
    id: Id | None = None
    queue: LaneName | None = None
    tier: LaneName | None = None
    priority: Priority | None = None
    delay: Seconds | None = None
    run_at: AwareDatetime | None = None
    max_attempts: Count | None = None
    timeout: Timeout | None = None
    backoff: Seconds | None = None
    idempotency_key: Key | None = None
    concurrency_key: Key | None = None
    concurrency_limit: Count | None = None
    tenant: Key | None = None
    tokens: Tokens | None = None
    depends_on: Annotated[list[Id], Meta(max_length=MAX_DEPENDENCIES)] | None = None
    parent_id: Id | None = None
    metadata: JsonObject = json_field()
    trace: Annotated[dict[_TraceText, _TraceText], Meta(max_length=4)] | None = None
    # Left out when it is not given, since an older server refuses a field that it does not know.
    added_metadata: dict[str, Any] | msgspec.UnsetType | None = msgspec.UNSET


class Submissions(Struct, forbid_unknown_fields=True):
    """Tasks that are accepted together or not at all."""

    tasks: Annotated[list[Submission], Meta(max_length=validation.MAX_BATCH)]


class OptionChange(Struct, forbid_unknown_fields=True):
    """New options for a task that is not running. What is left out stays as it is."""

    priority: Priority | None = None
    delay: Seconds | None = None
    run_at: AwareDatetime | None = None
    max_attempts: Count | None = None
    timeout: Timeout | msgspec.UnsetType | None = msgspec.UNSET
    backoff: Seconds | None = None
    concurrency_limit: Count | None = None
    tokens: Tokens | None = None
    expected_version: int | None = None


class ValidatedSubmission(Struct, frozen=True, gc=False):
    """A submission that can be stored. `digest` is equal for submissions of equal content."""

    submission: Submission
    args: str
    kwargs: str
    metadata: str
    digest: bytes


def start_time(request: Submission | OptionChange, now: float) -> float | None:
    if request.run_at is not None:
        return request.run_at.timestamp()
    return None if request.delay is None else now + request.delay


def check_time(request: Submission | OptionChange) -> None:
    if request.run_at is not None:
        if request.delay is not None:
            raise invalid("delay", "give either delay or run_at, not both")
        if not 0 <= request.run_at.timestamp() <= _LATEST_TIME:
            raise invalid("run_at", "expected a time between the years 1970 and 8000")


_EMPTY: dict[type, tuple[str, tuple[Raw, Raw]]] = {
    list: ("[]", (Raw(b"null"), Raw(b"[]"))),
    dict: ("{}", (Raw(b"null"), Raw(b"{}"))),
}
_sorted = msgspec.json.Encoder(order="sorted")


def check(submission: Submission) -> ValidatedSubmission:
    s = submission
    check_time(s)
    if (size := len(s.args) + len(s.kwargs)) > validation.MAX_VALUE_BYTES + len("null"):
        raise validation.too_large(
            "args" if len(s.args) > len(s.kwargs) else "kwargs", size, validation.MAX_VALUE_BYTES
        )
    args_text, args = _container(s.args, "args", list, validation.MAX_VALUE_BYTES)
    kwargs_text, kwargs = _container(s.kwargs, "kwargs", dict, validation.MAX_VALUE_BYTES)
    metadata_text, metadata = _container(
        s.metadata, "metadata", dict, validation.MAX_METADATA_BYTES
    )
    if s.added_metadata:
        merged = Raw(msgspec.json.encode(metadata | s.added_metadata))
        metadata_text, _ = _container(merged, "metadata", dict, validation.MAX_METADATA_BYTES)
    # Stored digests are compared with new ones, so this recipe must never change: a new field
    # goes at the end, and only when it is given. The engine adds `depends_on`. `parent_id`,
    # `trace` and `added_metadata` say who asked, not for what: one key must give one task.
    content = (
        (s.name, args, kwargs, metadata, s.tenant, s.idempotency_key),
        (s.queue, s.tier, s.priority, s.max_attempts, s.timeout, s.backoff, s.tokens),
        (s.delay, s.run_at and s.run_at.timestamp(), s.concurrency_key, s.concurrency_limit),
    )
    digest = hashlib.blake2b(_sorted.encode(content), digest_size=8).digest()
    return ValidatedSubmission(s, args_text, kwargs_text, metadata_text, digest)


def _container(raw: Raw, field: str, kind: type, limit: int) -> tuple[str, Any]:
    empty, spelled = _EMPTY[kind]
    if raw in spelled:
        return empty, kind()
    # The list or object around the arguments is not one of their levels.
    text, value = check_value(raw, field, limit=limit, depth=validation.MAX_DEPTH + 1)
    if type(value) is not kind:
        raise invalid(field, f"expected {'an array' if kind is list else 'an object'}")
    return text, value


def parse_one(body: bytes | Raw) -> ValidatedSubmission:
    return check(validation.decode(body, Submission))


class _RawSubmissions(Struct, forbid_unknown_fields=True):
    tasks: Annotated[list[Raw], Meta(max_length=validation.MAX_BATCH)]


def parse_many(body: bytes) -> list[ValidatedSubmission]:
    entries: Sequence[Submission | Raw]
    try:
        entries = validation.decode(body, Submissions).tasks
    except RequestError:
        # One at a time, to find the first that is at fault.
        entries = validation.decode(body, _RawSubmissions).tasks
    checked: list[ValidatedSubmission] = []
    try:
        for entry in entries:
            checked.append(check(entry) if isinstance(entry, Submission) else parse_one(entry))
    except RequestError as error:
        raise validation.within(f"tasks[{len(checked)}]", error) from None
    return checked
