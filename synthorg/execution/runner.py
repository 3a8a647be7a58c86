"""A process's slots: each ready message is claimed, run and reported."""

import asyncio
import itertools
import os
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from synthorg.errors import RequestError
from synthorg.execution import outcomes
from synthorg.execution.executor import Executor, Run, cancel_this_task
from synthorg.execution.outcomes import Completed, Failed, Outcome, StopReason
from synthorg.execution.reporter import EngineClient, Reporter
from synthorg.execution.slots import Slots
from synthorg.logs import get_logger
from synthorg.tasks.protocol import Answer, Assignment, Ready, Transition

log = get_logger("synthorg.worker")


class RunnerHooks:
    """What surrounds a runner: where its messages come from, and who watches its leases."""

    def acknowledge(self, message: Any, answer: Answer) -> None:
        """Ack or nak a message, as the engine has said."""

    def changed(self) -> None:
        """A slot may have come free, or the last lease may have ended."""

    def expects_messages(self) -> bool:
        """Whether a message for a free slot is likely to come in a moment."""
        return False

    def leases_changed(self, added: list[tuple[str, str]], ended: list[str]) -> None:
        """These task ids and leases are about to be claimed, and those leases are over."""

    def deadline(self, lease: str, seconds: float | None) -> None:
        """A run must end within so many seconds, or has ended. It is called from any thread."""

    def concluded(self, run: Run, outcome: Outcome) -> None:
        """A run has ended, and its outcome is about to be sent."""


@dataclass(slots=True)
class _HeldLease:
    """A lease, from before it is claimed until its outcome is answered."""

    message: Any
    granted_at: float | None = None
    run: Run | None = None
    task: asyncio.Task[None] | None = None


class Runner:
    def __init__(
        self,
        worker_id: str,
        slots: int,
        executor: Executor,
        engine: EngineClient,
        hooks: RunnerHooks,
        *,
        log_completions: bool = False,
    ) -> None:
        self._worker_id = worker_id
        self._slots = Slots(slots, hooks.changed)
        self._executor = executor
        self._hooks = hooks
        self._log_completions = log_completions
        self._reporter = Reporter(
            engine,
            self._on_answer,
            self._report_lease_changes,
            self._after_request,
            hooks.expects_messages,
        )
        self._tokens = map(f"{os.urandom(9).hex()}-{{:x}}".format, itertools.count())
        self._added: list[tuple[str, str]] = []
        self._ended: list[str] = []
        self._closing = False
        self._stuck: Run | None = None
        self.leases: dict[str, _HeldLease] = {}
        #: Claims that are unanswered, runs that are going, and runs that ever began.
        self.claiming = self.running = self.started = 0
        #: The runs that were told to stop and have not, with when they were told.
        self.stopping: dict[str, float] = {}

    @property
    def free(self) -> int:
        return self._slots.free - self.claiming

    @property
    def lent(self) -> int:
        """How many runs have no slot, since they wait for other tasks."""
        return self.running - self._slots.held

    async def run(self) -> None:
        """Run until cancelled."""
        await self._reporter.run()

    def offer(self, ready: Ready, message: object) -> None:
        """Take a free slot for this message, and claim its task."""
        lease = next(self._tokens)
        self.leases[lease] = _HeldLease(message)
        self.claiming += 1
        self._added.append((ready.task_id, lease))
        claim = Transition("running", self._worker_id, lease, ready.task_id, ready.generation)
        self._reporter.send(claim)

    def apply_heartbeat(
        self, cancelled: Iterable[str], revoked: Iterable[str], sent_at: float
    ) -> None:
        """Act on the answer to a heartbeat that was sent at `sent_at`."""
        reason: StopReason
        for reason, leases in (("cancelled", cancelled), ("revoked", revoked)):
            for lease in leases:
                held = self.leases.get(lease)
                if held is None or held.run is None or held.granted_at is None:
                    continue
                # A heartbeat can overtake a claim, and then finds no such lease yet.
                if reason == "cancelled" or held.granted_at < sent_at:
                    held.run.stop(reason)

    def stop_all(self, stuck: Run | None = None) -> None:
        """Stop every run, to be handed back, and any whose claim is still on its way.

        `stuck` is the run that makes this necessary, if one does.
        """
        self._closing, self._stuck = True, stuck
        for held in list(self.leases.values()):
            if held.run is not None:
                held.run.stop("shutdown")

    def abandon(self, run: Run, outcome: Outcome) -> asyncio.Task[None] | None:
        """Report a run that will not stop, and free its slot. Return its asyncio task."""
        held = self.leases[run.lease]
        task = held.task
        self._report(held, run, outcome)
        return task

    def timed_out(self) -> list[str]:
        runs = (self.leases[lease].run for lease in self.stopping)
        return [run.lease for run in runs if run is not None and run.stop_reason == "timeout"]

    def final_outcomes(self) -> list[Transition]:
        """What to report, once this process has gone, of the runs that a stuck one cut short."""
        return [
            outcomes.transition(outcome, held.run.id, self._worker_id, lease)
            for lease, held in self.leases.items()
            if held.run is not None and (outcome := self._stopped_by_other_task(held.run))
        ]

    def _stopped_by_other_task(self, run: Run) -> Failed | None:
        if self._stuck is None or run.stop_reason != "shutdown" or run.assignment.max_attempts > 1:
            return None
        return outcomes.stopped_by_other_task(f"{self._stuck.id} ({self._stuck.assignment.name})")

    def _on_answer(self, transition: Transition, answer: Answer) -> None:
        held = self.leases[transition.lease]
        if transition.status == "running":
            self.claiming -= 1
            if answer.task is not None:
                self._start(held, transition.id or "", transition.lease, answer.task)
                return
        elif answer.refusal is not None and answer.message == "hold" and not transition.permanent:
            # The lease is still ours, and the outcome cannot be stored as it is.
            unfit = outcomes.invalid_value("InvalidResult", "invalid_result", answer.refusal.detail)
            self._reporter.send(
                outcomes.transition(unfit, transition.id or "", self._worker_id, transition.lease)
            )
            return
        elif answer.refusal is not None and answer.refusal.code == "stale_lease":
            log.warning(
                "the lease had ended, so this run's outcome is dropped", task_id=transition.id
            )
        del self.leases[transition.lease]
        self._ended.append(transition.lease)
        self._hooks.acknowledge(held.message, answer)

    def _start(self, held: _HeldLease, task_id: str, lease: str, assignment: Assignment) -> None:
        self.running += 1
        self.started += 1
        run = held.run = Run(task_id, lease, assignment, self._reporter)
        run.slot = self._slots.take()
        run.on_stop, run.on_deadline = self._on_stop, self._hooks.deadline
        held.granted_at = time.monotonic()
        if self._closing:
            run.stop("shutdown")
        # Made directly, since the loop's task factory is only for the tasks that handlers make.
        held.task = asyncio.Task(self._perform(held, run), loop=self._reporter.loop)

    async def _perform(self, held: _HeldLease, run: Run) -> None:
        assignment = run.assignment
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

    def _report(self, held: _HeldLease, run: Run, outcome: Outcome) -> None:
        held.run = held.task = None
        self.running -= 1
        if run.slot is not None:
            run.slot.close()
        self.stopping.pop(run.lease, None)
        if self._closing:
            outcome = self._stopped_by_other_task(run) or outcome
        self._hooks.concluded(run, outcome)
        self._reporter.send(outcomes.transition(outcome, run.id, self._worker_id, run.lease))
        self._hooks.changed()
        if isinstance(outcome, Failed):
            _log_failure(run, outcome)
        elif self._log_completions and isinstance(outcome, Completed):
            seconds = round(time.monotonic() - (held.granted_at or 0), 3)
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
        if self._added or self._ended:
            added, ended, self._added, self._ended = self._added, self._ended, [], []
            self._hooks.leases_changed(added, ended)

    def _after_request(self) -> None:
        if not self.leases:
            self._report_lease_changes()
        self._hooks.changed()


def _log_failure(run: Run, outcome: Failed) -> None:
    error = f"{outcome.error.type}: {outcome.error.message[:300]}"
    log.warning(
        f"{run.assignment.name} failed",
        task_id=run.id,
        attempt=run.assignment.attempt,
        error=error,
        **outcomes.traceback_to_log(outcome, run.exception),
    )
