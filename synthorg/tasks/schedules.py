"""When a schedule fires."""

import contextlib
import re
from collections import deque
from collections.abc import Iterator
from datetime import datetime
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, available_timezones

from msgspec import Meta, Struct

from synthorg.errors import RequestError, did_you_mean
from synthorg.quantities import parse_duration
from synthorg.tasks import cron
from synthorg.tasks.submission import MAX_SECONDS, Submission, check
from synthorg.tasks.validation import invalid, within

CatchUp = Literal["latest", "all", "none"]

#: `catch_up="all"` makes up for this many of the most recent ticks.
MAX_CATCH_UP = 100
#: A tick that is this late was missed, rather than merely delayed by a busy server.
MISSED_AFTER = 5.0

_ZONE_PREFIX = re.compile(r"\s*(?:CRON_)?TZ=(\S{1,100})\s+(.*)", re.IGNORECASE | re.DOTALL)
_INTERVAL = re.compile(r"\s*@every\s+(.*[a-z])\s*", re.IGNORECASE)


class ScheduleSpec(Struct, forbid_unknown_fields=True):
    """A task to submit again and again: by `cron` in a `timezone`, or `every` so many seconds."""

    task: Submission
    cron: Annotated[str, Meta(max_length=200)] | None = None
    every: Annotated[float, Meta(ge=0.1, le=MAX_SECONDS)] | None = None
    timezone: Annotated[str, Meta(max_length=100)] = "UTC"
    catch_up: CatchUp = "latest"
    skip_if_running: bool = False

    def __post_init__(self) -> None:
        """Move what `CRON_TZ=` and `@every` say to their own fields, unless those disagree."""
        found = _ZONE_PREFIX.fullmatch(self.cron or "")
        if found and self.timezone in ("UTC", zone := found[1].strip("'\"")):
            self.timezone, self.cron = zone, found[2]
        if self.every is None and (found := _INTERVAL.fullmatch(self.cron or "")):
            with contextlib.suppress(ValueError):
                if 0.1 <= (seconds := parse_duration(found[1])) <= MAX_SECONDS:
                    self.cron, self.every = None, seconds

    @property
    def timing(self) -> tuple[str | None, float | None, str]:
        return (self.cron, self.every, self.timezone)


class Schedule(Struct, kw_only=True):
    """A stored schedule. `app` names the code that declares it, if any does.

    `conflict` says how it differs from what live workers declare.
    """

    name: str
    task: Any
    cron: str | None
    every: float | None
    timezone: str
    catch_up: CatchUp
    skip_if_running: bool
    app: str | None
    next_times: list[datetime]
    last_tick: datetime | None
    last_task_id: str | None
    last_error: str | None
    conflict: str | None = None


def check_schedule(spec: ScheduleSpec, now: float) -> None:
    if (spec.cron is None) == (spec.every is None):
        raise invalid("cron", "give either cron or every")
    for field in ("id", "idempotency_key", "run_at", "depends_on"):
        if getattr(spec.task, field) is not None:
            raise invalid(f"task.{field}", "a scheduled task cannot have this: each tick is new")
    try:
        check(spec.task)
    except RequestError as error:
        raise within("task", error) from None
    try:
        ZoneInfo(spec.timezone)
    except (LookupError, ValueError, OSError):
        hint = did_you_mean(spec.timezone, available_timezones())
        raise invalid("timezone", f"there is no time zone {spec.timezone!r}{hint}") from None
    if found := _ZONE_PREFIX.fullmatch(spec.cron or ""):
        raise invalid("cron", f"it names the zone {found[1]}, but timezone is {spec.timezone}")
    try:
        fires = next(ticks_after(spec, now), None)
    except ValueError as error:
        raise invalid("cron", f"{spec.cron!r} is not a cron expression: {error}") from None
    if fires is None:
        raise invalid("cron", f"{spec.cron!r} never fires")


def ticks_after(spec: ScheduleSpec, moment: float) -> Iterator[float]:
    """Yield the ticks that follow `moment`. An interval counts from it."""
    if spec.every is not None:
        count = 1
        while True:
            yield moment + count * spec.every
            count += 1
    yield from map(float, cron.ticks_after(spec.cron or "", ZoneInfo(spec.timezone), moment))


def due_ticks(
    spec: ScheduleSpec, next_at: float, now: float, up_since: float
) -> tuple[list[float], float | None]:
    """Return the ticks to fire now, given that `next_at` has come, and the tick after them."""
    passed = _recent_ticks(spec, next_at, now)
    following = next(ticks_after(spec, passed[-1]), None)
    missed_before = max(up_since, now - MISSED_AFTER)
    if spec.catch_up == "all" or next_at >= missed_before:
        return passed, following
    if spec.catch_up == "none" and passed[-1] < missed_before:
        return [], following
    return passed[-1:], following


def _recent_ticks(spec: ScheduleSpec, first: float, now: float) -> list[float]:
    if spec.every is not None:
        last = int((now - first) // spec.every)
        return [first + n * spec.every for n in range(max(0, last + 1 - MAX_CATCH_UP), last + 1)]
    # Look back over a growing span, so that a year's downtime is not walked tick by tick.
    span = float(MAX_CATCH_UP)
    while True:
        since = max(first, now - span)
        found = deque([first] if since == first else [], maxlen=MAX_CATCH_UP)
        for tick in ticks_after(spec, since):
            if tick > now:
                break
            found.append(tick)
        if since == first or len(found) == MAX_CATCH_UP:
            return list(found)
        span *= 4
