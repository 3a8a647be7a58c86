"""Carrying claims, outcomes and progress to the engine: one request at a time, each with all that
is ready."""

import asyncio
import time
from collections import deque
from typing import Protocol

from msgspec import Raw
from tenacity import AsyncRetrying, RetryCallState, retry_if_exception, wait_random_exponential

from synthorg.errors import InvalidRequest, NotFound, RequestError, TooLarge
from synthorg.logs import get_logger
from synthorg.runtime.wakeup import Wakeup
from synthorg.tasks.protocol import Answer, Answers, Refusal, Report, Step, Transition, Transitions
from synthorg.tasks.validation import MIB

log = get_logger("synthorg.worker")

_MAX_BATCH = 2500
_MAX_BATCH_BYTES = 8 * MIB
_REPORT_INTERVAL = 0.1


class EngineClient(Protocol):
    """The engine as a worker reaches it. Each call is one try."""

    async def transition(self, request: Transitions) -> Answers: ...

    async def store_step(self, task_id: str, step: Step) -> None: ...

    async def steps(self, task_id: str) -> dict[str, Raw]: ...

    async def dependency_results(self, task_id: str) -> list[Raw]: ...


def is_transient(error: BaseException) -> bool:
    # A refused token counts: the operator can put it right, and the results are worth keeping.
    return isinstance(error, RequestError) and error.status not in (404, 409, 413, 422)


class Claimant(Protocol):
    """The runner, as its reporter sees it."""

    def may_wait(self) -> float:
        """For how many seconds the next request may wait for more outcomes."""

    def add_claims(self, request: Transitions) -> None:
        """The request is about to go."""

    def on_answers(self, request: Transitions, answers: Answers) -> None: ...


class Reporter:
    """It is also the `Recorder` of its runs."""

    def __init__(self, engine: EngineClient, claimant: Claimant) -> None:
        self.loop = asyncio.get_running_loop()
        self._engine = engine
        self._claimant = claimant
        self._waiting: deque[Transition] = deque()
        self._reports: dict[str, Report] = {}
        self._report_at = 0.0
        self._is_wanted = False
        self._wakeup = Wakeup()
        self._is_unreachable = False

    def send(self, transition: Transition) -> None:
        self._waiting.append(transition)
        self._wakeup.set()

    def request_soon(self) -> None:
        """Make a request even if there is no outcome, since there is something to claim."""
        self._is_wanted = True
        self._wakeup.set()

    def report(self, report: Report) -> None:
        first = report.lease not in self._reports
        self._reports[report.lease] = report
        if first:
            self.loop.call_soon_threadsafe(self._wakeup.set)

    async def store_step(self, task_id: str, step: Step) -> None:
        await self._retrying()(self._engine.store_step, task_id, step)

    async def stored(
        self, task_id: str, *, steps: bool, dependencies: bool
    ) -> tuple[dict[str, Raw], list[Raw]]:
        return (
            await self._retrying()(self._engine.steps, task_id) if steps else {},
            await self._retrying()(self._engine.dependency_results, task_id)
            if dependencies
            else [],
        )

    async def run(self) -> None:
        """Run until cancelled."""
        while True:
            is_due = self._reports and time.monotonic() >= self._report_at
            if self._waiting or self._is_wanted or is_due:
                # Runs that have just been started may be over after one turn of the loop.
                await asyncio.sleep(0)
                since = time.monotonic()
                while (left := since + self._claimant.may_wait() - time.monotonic()) > 0:
                    await self._wakeup.wait(left)
                self._is_wanted = False
                request = Transitions(self._take(), self._take_reports())
                self._claimant.add_claims(request)
                if request.transitions or request.reports or request.take:
                    await self._deliver(request)
            else:
                # The timeout also covers a report whose thread saw the one before it still here.
                left = self._report_at - time.monotonic()
                await self._wakeup.wait(left if left > 0 else float("inf"))

    def _take(self) -> list[Transition]:
        taken: list[Transition] = []
        size = 0
        while self._waiting and len(taken) < _MAX_BATCH and size < _MAX_BATCH_BYTES:
            taken.append(transition := self._waiting.popleft())
            size += len(transition.result) if transition.error is None else MIB // 8
        return taken

    def _take_reports(self) -> list[Report]:
        if not self._reports:
            return []
        self._report_at = time.monotonic() + _REPORT_INTERVAL
        return [self._reports.pop(lease) for lease in list(self._reports)[:_MAX_BATCH]]

    async def _deliver(self, request: Transitions) -> None:
        try:
            try:
                answers = await self._engine.transition(request)
            except RequestError as error:
                if not is_transient(error):
                    raise
                answers = await self._retrying()(self._engine.transition, request)
        except (TooLarge, InvalidRequest, NotFound) as error:
            # Something on the way, such as a proxy, refuses the request as a whole.
            transitions = request.transitions
            if len(transitions) > 1:
                half = len(transitions) // 2
                await self._deliver(Transitions(transitions[:half], request.reports))
                await self._deliver(Transitions(transitions[half:], [], request.take))
                return
            refusal = Refusal(error.status, error.code, str(error))
            answers = Answers([Answer(each.id, "hold", refusal=refusal) for each in transitions])
        if self._is_unreachable:
            self._is_unreachable = False
            log.info("the server answers again")
        self._claimant.on_answers(request, answers)

    def _retrying(self) -> AsyncRetrying:
        """Repeats are harmless, since every claim, outcome and step carries its lease."""
        return AsyncRetrying(
            retry=retry_if_exception(is_transient),
            wait=wait_random_exponential(multiplier=0.05, max=1),
            before_sleep=self._note_outage,
        )

    def _note_outage(self, state: RetryCallState) -> None:
        if not self._is_unreachable and state.outcome is not None:
            self._is_unreachable = True
            cause = str(state.outcome.exception())
            log.warning("cannot reach the server; results are kept until it is back", cause=cause)
