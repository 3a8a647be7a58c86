"""A process's tasks: each is claimed, waits for a slot if it must, runs and is reported."""

import asyncio
import contextvars
import itertools
import math
import os
import time
from collections import deque
from collections.abc import Iterable
from typing import Any

from msgspec import Struct

from synthorg.errors import RequestError
from synthorg.execution import outcomes
from synthorg.execution.executor import Executor, Run, cancel_this_task
from synthorg.execution.outcomes import Completed, Failed, Outcome, StopReason
from synthorg.execution.prefetch import MAX_WAIT_SECONDS, SHORT_SECONDS, RunLengths, StartFlags
from synthorg.execution.reporter import EngineClient, Reporter
from synthorg.execution.runner_hooks import LeaseChanges, RunnerHooks
from synthorg.execution.slots import Slots
from synthorg.logs import get_logger
from synthorg.tasks.protocol import (
    Answer,
    Answers,
    Assignment,
    Ready,
    Take,
    Transition,
    Transitions,
)

log = get_logger("synthorg.worker")

#: While half of the tasks that were taken ahead are left, outcomes wait this long for others.
_GATHER_SECONDS = 0.05
_MAX_CLAIMS = 1000
_MAX_SHORT_HANDLERS = 1000
#: The priority of a task that was claimed by name, and so has a slot: above any other.
_CLAIMED = 4


class HeldLease(Struct):
    """A lease, from before it is claimed until its outcome is answered."""

    task_id: str
    lease: str
    #: Its ready message, if it came by one.
    message: Any = None
    assignment: Assignment | None = None
    priority: int = _CLAIMED
    granted_at: float = math.inf
    cell: int | None = None
    run: Run | None = None
    task: asyncio.Task[None] | None = None


class Runner:
    """With `flags`, it also takes short tasks ahead of its slots, once `takes` has been set."""

    def __init__(
        self,
        worker_id: str,
        slots: int,
        executor: Executor,
        engine: EngineClient,
        hooks: RunnerHooks,
        *,
        flags: StartFlags | None = None,
        log_completions: bool = False,
    ) -> None:
        self._worker_id = worker_id
        self._slots = Slots(slots, self.offer_slots)
        self._executor = executor
        self._hooks = hooks
        self._flags = flags
        self._log_completions = log_completions
        self._reporter = Reporter(engine, self)
        self._tokens = map(f"{os.urandom(9).hex()}-{{:x}}".format, itertools.count())
        self._take_numbers = itertools.count()
        self._lengths = RunLengths()
        self._messages: list[tuple[Ready, object]] = []
        self._waiting: deque[HeldLease] = deque()
        self._wait_timer: asyncio.TimerHandle | None = None
        self._changes = LeaseChanges()
        self._claiming = self._ahead = 0
        #: The free slots that the server was last left to believe in.
        self._offered_slots = slots
        self._closing = False
        self._context = contextvars.copy_context()
        #: Whether the server expects takes.
        self.takes = False
        self.leases: dict[str, HeldLease] = {}
        #: How many runs ever began.
        self.started = 0
        #: The runs that were told to stop and have not, with when they were told.
        self.stopping: dict[str, float] = {}

    @property
    def room(self) -> int:
        """How many more ready messages it could use now."""
        return max(0, self._free_slots() - len(self._messages) - self._claiming)

    @property
    def in_hand(self) -> int:
        """How many tasks it holds or is about to claim."""
        return len(self.leases) + len(self._messages)

    def runs(self) -> list[Run]:
        return [held.run for held in self.leases.values() if held.run is not None]

    @property
    def lent(self) -> int:
        """How many runs have no slot, since they wait for other tasks."""
        return len(self.runs()) - self._slots.held

    async def run(self) -> None:
        """Run until cancelled."""
        self._context = contextvars.copy_context()
        await self._reporter.run()

    def offer(self, ready: Ready, message: object) -> None:
        """Claim this message's task with the next request."""
        self._messages.append((ready, message))
        self._reporter.request_soon()

    def offer_slots(self) -> None:
        """The free slots may have changed, with no outcome to tell the server so."""
        self._start_waiting()
        if self.takes and self._free_slots() != self._offered_slots:
            self._reporter.request_soon()
        self._hooks.changed()

    def forget_offered_slots(self) -> None:
        """The server knows this worker anew, and goes by its leases until the next take."""
        self._offered_slots = min(self._offered_slots, self._slots.count - len(self.leases))
        self.offer_slots()

    def apply_heartbeat(
        self, cancelled: Iterable[str], revoked: Iterable[str], sent_at: float
    ) -> None:
        """Act on the answer to a heartbeat that was sent at `sent_at`."""
        reason: StopReason
        for reason, leases in (("cancelled", cancelled), ("revoked", revoked)):
            for held in filter(None, map(self.leases.get, leases)):
                # A heartbeat can overtake a claim, and then finds no such lease yet.
                if reason == "revoked" and held.granted_at >= sent_at:
                    continue
                if held.run is not None:
                    held.run.stop(reason)
                elif any(held is each for each in self._waiting):
                    self._waiting = deque(each for each in self._waiting if each is not held)
                    self._give_back(held)

    def give_back_waiting(self) -> None:
        """Return the tasks that have no slot yet. They use no attempt."""
        while self.takes and self._waiting:
            self._give_back(self._waiting.popleft())

    def stop_all(self) -> None:
        """Stop every run, to be handed back, and any whose claim is still on its way."""
        self._closing = True
        self.give_back_waiting()
        for run in self.runs():
            run.stop("shutdown")

    def abandon(self, run: Run, outcome: Outcome) -> asyncio.Task[None] | None:
        """Report a run that will not stop, and free its slot. Return its asyncio task."""
        held = self.leases[run.lease]
        task = held.task
        self._report(held, run, outcome)
        return task

    def timed_out(self) -> list[str]:
        return [run.lease for run in self.runs() if run.stop_reason == "timeout"]

    def may_wait(self) -> float:
        return _GATHER_SECONDS if 2 * len(self._waiting) > self._ahead > 0 else 0.0

    def add_claims(self, request: Transitions) -> None:
        free = self._free_slots()
        messages, self._messages = self._messages, []
        self._claiming = min(free, len(messages), _MAX_CLAIMS)
        for ready, message in messages[: self._claiming]:
            task_id, lease = ready.task_id, next(self._tokens)
            self.leases[lease] = HeldLease(task_id, lease, message)
            self._changes.added.append((task_id, lease))
            claim = Transition("running", self._worker_id, lease, task_id, ready.generation)
            request.transitions.append(claim)
        for ready, message in messages[self._claiming :]:
            self._hooks.acknowledge(message, Answer(ready.task_id, "nak"))
        if self.takes:
            request.take = self._next_take(free)
            self._changes.take = request.take.token
            if request.take.ahead and self._flags is not None:
                self._changes.take_cell = self._flags.allocate()
        self._report_lease_changes()

    def on_answers(self, request: Transitions, answers: Answers) -> None:
        now, granted = time.monotonic(), []
        for transition, answer in zip(request.transitions, answers.answers, strict=True):
            held = self.leases[transition.lease]
            self._claiming -= transition.status == "running"
            if answer.task is not None:
                held.assignment, held.granted_at = answer.task, now
                granted.append(held)
            elif answer.refusal is None or not self._on_refusal(held, transition, answer):
                del self.leases[held.lease]
                self._changes.ended.append(held.lease)
                if held.cell is not None and self._flags is not None:
                    self._flags.release(held.cell)
                if held.message is not None:
                    self._hooks.acknowledge(held.message, answer)
        taken = [HeldLease(t.id, t.lease, None, t.task, t.priority, now) for t in answers.taken]
        self.leases.update({held.lease: held for held in taken})
        self._changes.added += [(held.task_id, held.lease) for held in taken]
        if request.take is not None:
            taken = self._accept(taken, max(0, request.take.slots - len(granted)))
        self._enqueue(granted + taken)
        # Before any of them begins: one may block the loop, and all of the leases must last.
        if taken or self._changes.ended or self._changes.ahead or not self.leases:
            self._report_lease_changes()
        self.offer_slots()

    def _accept(self, taken: list[HeldLease], slots: int) -> list[HeldLease]:
        """Close a take. Keep none of its tasks if the supervisor has given up on it."""
        cell, flags = self._changes.take_cell, self._flags
        self._offered_slots = max(0, slots - len(taken))
        self._changes.take = self._changes.take_cell = None
        if cell is not None and flags is not None:
            is_in_time = flags.begin(cell)
            flags.release(cell)
            if not is_in_time:
                for held in taken:
                    self._give_back(held)
                return []
        self._add_flags(taken[slots:])
        return taken

    def _add_flags(self, waiting: Iterable[HeldLease]) -> None:
        for held in waiting if self._flags is not None and self.takes else ():
            if held.cell is None and self._flags and (cell := self._flags.allocate()) is not None:
                held.cell = cell
                self._changes.ahead.append((held.lease, cell))

    def _free_slots(self) -> int:
        free = min(self._slots.free - self._hooks.reserved_slots(), self._hooks.tasks_left())
        return 0 if self._closing else max(0, int(free) - len(self._waiting))

    def _next_take(self, free: int) -> Take:
        self._ahead, ahead = 0, 0
        if self._flags is not None and not (self._closing or self._hooks.reserved_slots()):
            self._ahead = self._lengths.ahead(self._slots.count, time.monotonic())
            most = min(self._ahead, self._hooks.tasks_left() - free) - len(self._waiting)
            ahead = max(0, min(int(most), self._flags.available))
        short = self._lengths.short_handlers()[:_MAX_SHORT_HANDLERS] if ahead else []
        number = next(self._take_numbers)
        return Take(self._worker_id, number, next(self._tokens), free, ahead, short)

    def _on_refusal(self, held: HeldLease, transition: Transition, answer: Answer) -> bool:
        """Return whether the lease is still held."""
        assert answer.refusal is not None
        if transition.status == "running" or not transition.started:
            return False
        if answer.message == "hold" and not transition.permanent:
            # The outcome cannot be stored as it is.
            unfit = outcomes.invalid_value("InvalidResult", "invalid_result", answer.refusal.detail)
            self._reporter.send(
                outcomes.transition(unfit, held.task_id, self._worker_id, held.lease)
            )
            return True
        if answer.refusal.code == "stale_lease":
            message = "the lease had ended, so this run's outcome is dropped"
            log.warning(message, task_id=held.task_id)
        return False

    def _enqueue(self, granted: list[HeldLease]) -> None:
        """Start those that have a slot. The rest wait, with any of a higher priority in front."""
        if self._waiting and any(held.priority > self._waiting[-1].priority for held in granted):
            self._waiting = deque(sorted([*self._waiting, *granted], key=lambda h: -h.priority))
        else:
            self._waiting.extend(granted)
        if self._closing:
            self.give_back_waiting()
        self._start_waiting()
        if self._hooks.tasks_left() <= 0:
            self.give_back_waiting()
        self._add_flags(self._waiting)
        if self._waiting and self._wait_timer is None:
            self._wait_timer = self._reporter.loop.call_later(MAX_WAIT_SECONDS, self._check_waiting)

    def _check_waiting(self) -> None:
        """Tasks are not kept behind long runs, while another process might have a slot."""
        self._wait_timer, now = None, time.monotonic()
        if not self._waiting:
            return
        if (left := min(held.granted_at for held in self._waiting) + MAX_WAIT_SECONDS - now) > 0:
            self._wait_timer = self._reporter.loop.call_later(left, self._check_waiting)
            return
        for run in self.runs():
            if (seconds := now - run.started_at) > SHORT_SECONDS:
                self._lengths.note_overrun(run.assignment.name, seconds)
        self.give_back_waiting()

    def _give_back(self, held: HeldLease) -> None:
        undo = Transition("queued", self._worker_id, held.lease, held.task_id, started=False)
        self._reporter.send(undo)

    def _start_waiting(self) -> None:
        while self._waiting and (self._slots.free > 0 or self._closing):
            held = self._waiting.popleft()
            assert held.assignment is not None
            self.started += 1
            run = held.run = Run(held.task_id, held.lease, held.assignment, self._reporter)
            run.slot = self._slots.take()
            run.on_stop, run.on_deadline = self._on_stop, self._hooks.deadline
            if self._closing:
                run.stop("shutdown")
            # Made directly, since the loop's task factory is only for the tasks that handlers make.
            # The context is new, since this may be called from the end of another run.
            held.task = asyncio.Task(
                self._perform(held, run), loop=self._reporter.loop, context=self._context.copy()
            )

    async def _perform(self, held: HeldLease, run: Run) -> None:
        assignment = run.assignment
        if held.cell is not None and self._flags is not None:
            # After a freeze, the server may have given the task to another process.
            is_late = time.monotonic() - held.granted_at > 2 * MAX_WAIT_SECONDS
            if is_late or not self._flags.begin(held.cell):
                self._free(held, run)
                self._give_back(held)
                return
        try:
            if run.stop_reason is None and (
                assignment.start_in or assignment.has_steps or assignment.has_dependencies
            ):
                await self._prepare(run)
        except (asyncio.CancelledError, RequestError) as error:
            outcome = run.conclude(outcomes.classify(error))
        else:
            outcome = await self._executor.execute(run)
        if held.run is run:
            self._report(held, run, outcome)

    def _free(self, held: HeldLease, run: Run) -> None:
        held.run = held.task = None
        if run.slot is not None:
            run.slot.close()
        if self.stopping:
            self.stopping.pop(run.lease, None)
        if self._waiting:
            self._start_waiting()
        if not (self._waiting and self.takes):
            self._hooks.changed()

    def _report(self, held: HeldLease, run: Run, outcome: Outcome) -> None:
        now = time.monotonic()
        self._lengths.record(run.assignment.name, now - run.started_at, now)
        if held.cell is not None and self._flags is not None:
            self._flags.end(held.cell)
        self._hooks.concluded(run, outcome)
        self._reporter.send(outcomes.transition(outcome, run.id, self._worker_id, run.lease))
        self._free(held, run)
        if isinstance(outcome, Failed):
            _log_failure(run, outcome)
        elif self._log_completions and isinstance(outcome, Completed):
            seconds = round(now - run.started_at, 3)
            log.info(f"{run.assignment.name} completed", task_id=run.id, seconds=seconds)

    async def _prepare(self, run: Run) -> None:
        assignment = run.assignment
        run.interrupt = cancel_this_task()
        begin_at = time.monotonic() + assignment.start_in
        if assignment.has_steps or assignment.has_dependencies:
            run.stored = await self._reporter.stored(
                run.id, steps=assignment.has_steps, dependencies=assignment.has_dependencies
            )
        await asyncio.sleep(max(0, begin_at - time.monotonic()))

    def _on_stop(self, run: Run) -> None:
        self.stopping[run.lease] = time.monotonic()
        self._hooks.changed()

    def _report_lease_changes(self) -> None:
        changes = self._changes
        self._changes = LeaseChanges(take=changes.take, take_cell=changes.take_cell)
        self._hooks.leases_changed(changes)


def _log_failure(run: Run, outcome: Failed) -> None:
    error = f"{outcome.error.type}: {outcome.error.message[:300]}"
    log.warning(
        f"{run.assignment.name} failed",
        task_id=run.id,
        attempt=run.assignment.attempt,
        error=error,
        **outcomes.traceback_to_log(outcome, run.exception),
    )
