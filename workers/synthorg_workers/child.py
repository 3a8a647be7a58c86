"""One worker process as its supervisor sees it: its leases, its deadlines, and its end."""

import asyncio
import math
import signal
from collections.abc import Callable
from dataclasses import dataclass

import psutil
from msgspec.structs import replace

from synthorg.execution.prefetch import MAX_WAIT_SECONDS
from synthorg.logs import get_logger
from synthorg.runtime import pipes
from synthorg.runtime.processes import describe_exit
from synthorg.runtime.wakeup import Wakeup
from synthorg.tasks.protocol import Departure, Heartbeat, HeartbeatResponse, Transition
from synthorg_workers import ipc
from synthorg_workers.ipc import FromWorker, WorkerConfig
from synthorg_workers.leases import ChildLeases

log = get_logger("synthorg.supervisor")

#: A process that has not been heard for this long has a blocked loop, and cannot claim.
_BLOCKED_AFTER = 3 * ipc.LIVENESS_SECONDS
#: What a process has beyond the grace time to stop its runs itself, and then for its hooks.
_MARGIN = 2.5
_CLOSING_SECONDS = 15.0


@dataclass(frozen=True)
class ProcessLimits:
    max_memory: int | None
    unresponsive_seconds: float


class Child:
    """Times here count only while the supervisor runs, so that a machine which was frozen or
    asleep kills nothing when it wakes.

    `on_retiring` is called when it stops claiming for good, and whenever its leases change after.
    """

    def __init__(
        self, worker_config: WorkerConfig, limits: ProcessLimits, on_retiring: Callable[[], None]
    ) -> None:
        self._on_retiring = on_retiring
        self._config = worker_config
        self._limits = limits
        self.leases = ChildLeases()
        flags = self.leases.descriptor
        self._process, self._pipe = pipes.spawn("synthorg_workers.process", FromWorker, [flags])
        self.pid = self._process.pid
        #: Gives the process's first frame, or None if it ended without one.
        self.hello: asyncio.Future[ipc.Hello | None] = asyncio.get_running_loop().create_future()
        self.fatal: ipc.Fatal | None = None
        #: Set when the server should hear of a change at once.
        self.changed = Wakeup()
        #: Whether the server knew it at the last heartbeat.
        self.known = False
        #: Whether it has been announced, or may have been, and has not been told so.
        self.is_newly_announced = False
        self.has_worked = False
        self.is_retiring = False
        self._reserved = self._lent = 0
        self._waiting: set[str] = set()
        self._timeouts: dict[str, float] = {}
        self._cancelled: dict[str, float] = {}
        self._now = self._last_frame_at = 0.0
        self._kill_at = math.inf
        self._wants_tasks = True
        self._accepting = True
        self._over_memory = False
        self._departure: Departure | None = None
        self._pipe.listen(self._on_frame)
        self._pipe.send(replace(worker_config, start_flags=flags))

    @property
    def held(self) -> int:
        return max(0, len(self.leases.tasks) - self._lent)

    def memory(self) -> int:
        try:
            return int(psutil.Process(self.pid).memory_info().rss)
        except psutil.Error:
            return 0

    def final_outcomes(self, worker_id: str) -> list[Transition]:
        """The outcomes that its departure would get wrong, such as of retries that never began."""
        unbegun = self._waiting & self.leases.tasks.keys()
        back = [
            Transition("queued", worker_id, lease, self.leases.tasks[lease]) for lease in unbegun
        ]
        return back + self.leases.hand_backs(worker_id) + self.leases.unreported(worker_id)

    def reserve_slots(self, slots: int) -> None:
        """Have it leave so many slots to the processes that it replaces."""
        if slots != self._reserved:
            self._reserved = slots
            self._pipe.send(ipc.ReservedSlots(slots))

    def heartbeat(self) -> Heartbeat:
        return self.leases.heartbeat(accepting=self._accepting)

    def forward_heartbeat(self, response: HeartbeatResponse, sent_at: float) -> None:
        is_first, self.is_newly_announced = self.is_newly_announced, False
        self.known = response.known
        for lease in response.cancelled:
            if lease in self.leases.tasks:
                self._cancelled.setdefault(lease, self._now)
        self._pipe.send(ipc.HeartbeatReply(response, sent_at, is_first))

    def drain(self) -> None:
        """Have it exit within the grace time."""
        self._kill_at = min(self._kill_at, self._now + self._config.grace + _MARGIN)
        if not self.hello.done():
            # It holds no lease yet, and may be deep in a slow import or hook.
            self.kill()
        self._pipe.send(ipc.Drain(in_grace=True, why=""))

    def kill(self, departure: Departure | None = None) -> None:
        """By default its runs are handed back, but for those that are past their timeout."""
        overdue = [lease for lease, at in self._timeouts.items() if at <= self._now]
        self._departure = self._departure or departure or Departure(timed_out=overdue)
        self._process.kill()

    async def wait(self) -> Departure:
        """Wait until it and its children have gone, and say what the server must be told."""
        code = await self._process.wait()
        self._pipe.close()
        self.leases.close()
        if not self.hello.done():
            self.hello.set_result(None)
        hint = " (out of memory?)" if code == -signal.SIGKILL else ""
        departure = self._departure or Departure(crashed=True, detail=describe_exit(code) + hint)
        return replace(departure, unanswered=self.leases.takes)

    def tick(self, seconds: float) -> None:
        self._now += seconds
        if not self.hello.done():
            return
        silent_for = self._now - self._last_frame_at
        self._set_accepting(silent_for)
        if self.leases.tick(is_blocked=silent_for > MAX_WAIT_SECONDS):
            self.changed.set()
        # Unlike a task that waits for a slot, a take may be late only because the server is slow.
        if silent_for >= ipc.LIVENESS_SECONDS * 1.5 and self.leases.abandon_take():
            self.changed.set()
        if self._now >= self._kill_at:
            self.kill()
        elif silent_for >= self._limits.unresponsive_seconds:
            detail = f"was unresponsive for {self._limits.unresponsive_seconds:g} s and was killed"
            self.kill(Departure(crashed=True, detail=detail))
        elif silent_for >= ipc.LIVENESS_SECONDS * 1.5 and self._blocks_a_stop():
            log.warning("a run that must stop blocks its process, which is killed", pid=self.pid)
            self.kill()
        elif self._limits.max_memory and self.has_worked and not self._over_memory:
            self._check_memory(self._limits.max_memory)

    def _blocks_a_stop(self) -> bool:
        """A process that is not blocked stops its runs itself."""
        if any(self._now - at >= self._config.grace for at in self._timeouts.values()):
            return True
        must_stop = {lease for lease, at in self._timeouts.items() if at <= self._now}
        must_stop.update(self._cancelled)
        return bool(must_stop) and must_stop >= self.leases.tasks.keys()

    def _check_memory(self, most: int) -> None:
        if (used := self.memory()) > most:
            self._over_memory = True
            why = f"it uses {used >> 20} MiB, over --max-memory"
            self._pipe.send(ipc.Drain(in_grace=False, why=why))

    def _set_accepting(self, silent_for: float) -> None:
        accepting = self._wants_tasks and silent_for < _BLOCKED_AFTER
        if accepting != self._accepting:
            self._accepting = accepting
            self.changed.set()

    def _on_frame(self, frame: FromWorker) -> None:
        if isinstance(frame, ipc.Deadline):
            # This can come from a thread, so it does not show that the loop is turning.
            if frame.seconds is None:
                self._timeouts.pop(frame.lease, None)
            else:
                self._timeouts[frame.lease] = self._now + frame.seconds
            return
        self._last_frame_at = self._now
        if isinstance(frame, ipc.LeaseUpdate):
            self.has_worked |= bool(frame.added)
            self.leases.apply(frame)
            for lease in frame.ended if self._timeouts or self._cancelled else ():
                self._timeouts.pop(lease, None)
                self._cancelled.pop(lease, None)
        elif isinstance(frame, ipc.Waiting):
            (self._waiting.add if frame.waiting else self._waiting.discard)(frame.lease)
        elif isinstance(frame, ipc.Retiring):
            self._wants_tasks, self.is_retiring = False, True
        elif isinstance(frame, ipc.Liveness):
            self._wants_tasks, self._lent = frame.accepting, frame.lent
        elif isinstance(frame, ipc.Hello):
            self.hello.set_result(frame)
        elif isinstance(frame, ipc.Fatal):
            self.fatal = frame
        else:
            self._wants_tasks, self.is_retiring = False, True
            self._departure = self._departure or Departure(timed_out=frame.timed_out)
            self._kill_at = self._now + _CLOSING_SECONDS
        self._set_accepting(0)
        if self.is_retiring:
            self._on_retiring()
