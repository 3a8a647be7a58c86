"""Submissions go to disk while the API cannot be reached, and on to it afterwards, in order."""

import asyncio
import contextlib
import math
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from synthorg.client import calls
from synthorg.client.batcher import ENTRY_ERRORS, split_batch_error
from synthorg.client.entries import follow_aliases
from synthorg.client.remote import Remote
from synthorg.client.target import Entry, RawOutcome, Target
from synthorg.errors import InvalidRequest, SynthOrgError, Unavailable
from synthorg.logs import get_logger
from synthorg.spool import Drained, Rejection, SendResult, Spool, SpoolEvent, StoredEvent, drain
from synthorg.tasks.record import FINAL
from synthorg.tasks.views import Task

if TYPE_CHECKING:
    from synthorg.config.messaging import SpoolSettings

log = get_logger(__name__)

DESTINATION = "tasks"
_SUBMIT_SECONDS = 5.0
_POLL_SECONDS = 0.1
_MAX_PAUSE = 2.0


class Spooled(Target):
    """The API with a spool in front. A thread drains it for as long as it has a backlog."""

    def __init__(self, remote: Remote, path: Path, limits: "SpoolSettings") -> None:
        self._remote = remote
        self._spool = Spool(path, max_events=limits.max_events, on_full=limits.on_full)
        #: The tasks that spooled submissions turned out to repeat, by their own ids.
        self._aliases: dict[str, str] = {}
        self._drainer: threading.Thread | None = None
        self._stopped = False
        self._has_backlog()

    def submit(self, entries: Sequence[Entry]) -> list[str]:
        if not self._has_backlog():
            call = msgspec.structs.replace(self._batch(entries), timeout=_SUBMIT_SECONDS)
            try:
                return self._remote.send_to_any(call)
            except Unavailable as outage:
                log.warning("submissions now go to the spool", cause=str(outage))
        events = [SpoolEvent(entry.id, entry.name, entry.body) for entry in entries]
        pause = self._spool.append(DESTINATION, events)
        self._start_drainer()
        time.sleep(pause)
        return [entry.id for entry in entries]

    def outcomes(
        self, ids: Sequence[str], wait: float, deadline: float = math.inf
    ) -> list[RawOutcome]:
        backlog = self._has_backlog()
        outcomes = self._remote.outcomes(
            self._resolve_aliases(ids), 0 if backlog else wait, deadline
        )
        if backlog and _mark_spooled(outcomes):
            time.sleep(min(wait, _POLL_SECONDS))
        return outcomes

    async def aoutcomes(self, ids: Sequence[str], wait: float) -> list[RawOutcome]:
        backlog = await asyncio.to_thread(self._has_backlog)
        outcomes = await self._remote.aoutcomes(self._resolve_aliases(ids), 0 if backlog else wait)
        if backlog and _mark_spooled(outcomes):
            await asyncio.sleep(min(wait, _POLL_SECONDS))
        return outcomes

    def get(self, task_id: str) -> Task:
        return self._remote.get(self._delivered_id(task_id))

    def cancel(self, task_id: str) -> Task:
        return self._remote.cancel(self._delivered_id(task_id))

    def flush(self, timeout: float | None) -> bool:
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while self._has_backlog():
            if time.monotonic() >= deadline:
                return False
            time.sleep(_POLL_SECONDS / 2)
        return True

    def stop(self) -> None:
        """Leave the backlog to another drainer."""
        self._stopped = True

    def _resolve_aliases(self, ids: Sequence[str]) -> list[str]:
        return [self._aliases.get(task_id, task_id) for task_id in ids]

    def _batch(self, entries: Sequence[Entry]) -> calls.Call[list[str]]:
        return calls.submit_batch([follow_aliases(entry, self._aliases) for entry in entries])

    def _delivered_id(self, task_id: str) -> str:
        """Return the task's id on the server, or raise why it is not there."""
        while found := self._spool.find(DESTINATION, task_id):
            event, dead = found
            if dead:
                raise InvalidRequest(
                    f"task {task_id} was spooled, and the API then refused it: {event.error}; "
                    "see `synthorg spool list`",
                    code="spool_refused",
                )
            try:
                if drain(self._spool, DESTINATION, self._send) is not Drained.EMPTY:
                    time.sleep(_POLL_SECONDS)
                    self._remote.send_to_any(calls.outcomes([task_id], 0))
            except Unavailable as outage:
                message = f"task {task_id} is still in the spool: {outage}"
                raise Unavailable(message, code="spooled") from None
        return self._aliases.get(task_id, task_id)

    def _has_backlog(self) -> bool:
        backlog = self._spool.waiting(DESTINATION) > 0
        if backlog:
            self._start_drainer()
        return backlog

    def _start_drainer(self) -> None:
        # A race here starts a second thread, which is harmless: the spool admits one drainer.
        # In a forked child, the parent's thread is not alive.
        if self._drainer is None or not self._drainer.is_alive():
            thread = threading.Thread(target=self._drain_all, name="synthorg-spool", daemon=True)
            thread.start()
            self._drainer = thread

    def _drain_all(self) -> None:
        pause, cause = _POLL_SECONDS, ""
        while not self._stopped:
            try:
                if drain(self._spool, DESTINATION, self._send) is Drained.EMPTY:
                    # Whoever appends after this line starts a new thread; one who did so just
                    # before it is seen by the second check.
                    self._drainer = None
                    if not self._spool.waiting(DESTINATION):
                        return
                    self._drainer = threading.current_thread()
                pause = _POLL_SECONDS
            except SynthOrgError as error:
                if str(error) != cause and not isinstance(error, Unavailable):
                    log.error("the spool cannot be drained", cause=str(error))
                pause, cause = min(2 * pause, _MAX_PAUSE), str(error)
            time.sleep(pause)

    def _send(self, events: Sequence[StoredEvent]) -> list[SendResult]:
        entries = [Entry(event.id, event.label, event.body) for event in events]
        try:
            ids = self._remote.send_to_any(self._batch(entries))
        except ENTRY_ERRORS as error:
            index, entry_error = split_batch_error(error)
            if index == 0 or len(events) == 1:
                return [Rejection(str(entry_error))]
            # Those before the rejected entry go first, so that nothing is overtaken.
            return self._send(events[: index or len(events) // 2])
        pairs = zip(entries, ids, strict=True)
        self._aliases.update({entry.id: task_id for entry, task_id in pairs if entry.id != task_id})
        return [None] * len(events)


def _mark_spooled(outcomes: list[RawOutcome]) -> bool:
    """Take unknown tasks to be in the backlog, and return whether the first is still open."""
    for outcome in outcomes:
        outcome.status = outcome.status or "waiting"
    return outcomes[0].status not in FINAL


def resume_soon(path: Path, start: Callable[[], object]) -> None:
    """Call `start` shortly if an earlier run left a backlog.

    The pause lets the program finish its set-up, so that the backlog goes to the right server.
    """

    def resume() -> None:
        try:
            start()
        except SynthOrgError as error:
            log.error("the spool cannot be drained", cause=str(error))

    with contextlib.closing(Spool(path)) as spool:
        if spool.waiting(DESTINATION):
            timer = threading.Timer(1.0, resume)
            timer.daemon = True
            timer.start()
