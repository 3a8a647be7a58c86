"""One pass over a destination's backlog. The caller owns the timing, and the sending.

`send` gets events in order and returns a result for each: None if the destination confirmed it.
It may return fewer, as when it stops at a refusal; the rest stay as they were. In an outage it
raises, which ends the pass and counts against no event.
"""

import asyncio
import enum
from collections.abc import Awaitable, Callable, Sequence

from synthorg.logs import get_logger
from synthorg.spool.store import MAX_REFUSALS, Rejection, Spool, StoredEvent

__all__ = ["Drained", "Rejection", "SendResult", "adrain", "drain"]

log = get_logger("synthorg.messaging.spool.drain")

BATCH = 100
_BATCH_BYTES = 4 * 1024 * 1024

SendResult = Rejection | None


class Drained(enum.Enum):
    """How a pass ended. After anything but `EMPTY`, pause and make another."""

    EMPTY = "the backlog is empty"
    BUSY = "another drainer is at work"
    REFUSED = "the oldest event was not accepted, and has tries left"


def drain(
    spool: Spool, destination: str, send: Callable[[Sequence[StoredEvent]], Sequence[SendResult]]
) -> Drained:
    """Send the backlog, oldest first and 100 at a time."""
    if not spool.waiting(destination):
        return Drained.EMPTY
    with spool.drain_lock(destination) as acquired:
        if not acquired:
            return Drained.BUSY
        while batch := _next_batch(spool, destination):
            if not _record(spool, batch, send(batch)):
                return Drained.REFUSED
    return Drained.EMPTY


async def adrain(
    spool: Spool,
    destination: str,
    send: Callable[[Sequence[StoredEvent]], Awaitable[Sequence[SendResult]]],
) -> Drained:
    """Like `drain`, with the disk kept off the event loop."""
    if not await asyncio.to_thread(spool.waiting, destination):
        return Drained.EMPTY
    with spool.drain_lock(destination) as acquired:
        if not acquired:
            return Drained.BUSY
        while batch := await asyncio.to_thread(_next_batch, spool, destination):
            if not await asyncio.to_thread(_record, spool, batch, await send(batch)):
                return Drained.REFUSED
    return Drained.EMPTY


def _next_batch(spool: Spool, destination: str) -> list[StoredEvent]:
    while True:
        events = spool.events(destination, limit=BATCH)
        damaged = [event for event in events if not event.intact]
        if not damaged:
            break
        _record(
            spool, damaged, [Rejection("unreadable: wrong checksum", final=True)] * len(damaged)
        )
    # A refused event goes alone, so that nothing more can pass it.
    if events and events[0].refusals:
        return events[:1]
    # A batch must be small enough to be confirmed in time on a slow network.
    size = 0
    for count, event in enumerate(events):
        size += len(event.body)
        if count and size > _BATCH_BYTES:
            return events[:count]
    return events


def _record(spool: Spool, batch: Sequence[StoredEvent], results: Sequence[SendResult]) -> bool:
    """Store the results, and return whether the pass may go on at once."""
    pairs = list(zip(batch, results, strict=False))
    refused = [(event, rejection) for event, rejection in pairs if rejection is not None]
    spool.record_results(
        [event.position for event, rejection in pairs if rejection is None],
        {event.position: rejection for event, rejection in refused},
    )
    can_continue = bool(pairs)
    for event, rejection in refused:
        if rejection.final or event.refusals + 1 >= MAX_REFUSALS:
            log.error(
                "a spooled event became a dead letter; see `synthorg spool list`",
                spool=str(spool.path),
                id=event.id,
                label=event.label,
                reason=rejection.reason,
            )
        else:
            can_continue = False
    return can_continue
