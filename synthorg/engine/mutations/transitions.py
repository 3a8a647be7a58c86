"""What workers ask of the engine about their runs: claims, takes, reports and outcomes."""

from collections.abc import Iterable

import msgspec
from msgspec import Raw
from msgspec.structs import replace

from synthorg.dispatch.rotation import key_of
from synthorg.engine.batch import Batch, Mutation, to_json
from synthorg.engine.mutations import finalize
from synthorg.engine.mutations.claim import RetryClaim, claim
from synthorg.engine.mutations.take import take_tasks
from synthorg.errors import Conflict, RequestError, TooLarge
from synthorg.tasks import protocol
from synthorg.tasks.protocol import (
    Answer,
    Answers,
    Assignment,
    Refusal,
    Report,
    TakenTask,
    Transition,
    Transitions,
)
from synthorg.tasks.record import TaskInput, TaskRecord
from synthorg.tasks.validation import check_value, invalid
from synthorg.tasks.views import ErrorInfo

#: A longer wait is acked and published again when it is due.
LONGEST_NAK = 60.0
_SHORTEST_NAK = 0.005


def refused(task_id: str | None, error: RequestError) -> Answer:
    refusal = Refusal(error.status, error.code, str(error))
    if isinstance(error, RetryClaim) and error.delay <= LONGEST_NAK:
        return Answer(task_id, "nak", delay=max(error.delay, _SHORTEST_NAK), refusal=refusal)
    return Answer(task_id, "ack" if error.status in (404, 409) else "hold", refusal=refusal)


class ApplyTransitions(Mutation[Answers]):
    """Each transition is answered on its own.

    Reports go first, so that a run's last one counts, and the take last, to fill the freed slots.
    """

    def __init__(self, request: Transitions) -> None:
        self._request = request
        self.weight = len(request.transitions) + len(request.reports)
        self.size = sum([len(each.result) for each in request.transitions])

    def task_ids(self) -> Iterable[str]:
        ids = [each.id or "" for each in self._request.transitions]
        return ids + [each.id for each in self._request.reports]

    async def apply(self, batch: Batch) -> Answers:
        for report in self._request.reports:
            _apply_report(batch, report)
        answers: list[Answer] = []
        granted: list[tuple[Answer, TaskRecord, float]] = []
        for transition in self._request.transitions:
            try:
                if transition.id is None:
                    raise invalid("id", "this field is required", "missing_field")
                task = batch.require(transition.id, transition.expected_version)
                if transition.status == "running":
                    answer = Answer(task.id, "hold", "running")
                    granted.append((answer, *claim(batch, task, transition)))
                else:
                    answer = _end_run(batch, task, transition)
            except RequestError as error:
                answer = refused(transition.id, error)
                if answer.message == "ack":
                    batch.state.window.message_gone(transition.id or "", transition.generation)
            answers.append(answer)
        take = self._request.take
        won = [] if take is None else await take_tasks(batch, take, len(granted))
        if not (granted or won):
            return Answers(answers)
        seqs = [task.seq for _, task, _ in granted] + [task.seq for task, _ in won]
        inputs = await batch.inputs(seqs)
        for answer, task, start_in in granted:
            answer.task = _assignment(task, inputs[task.seq], start_in)
        taken = [
            TakenTask(
                task.id, task.lease or "", task.priority, _assignment(task, inputs[task.seq], wait)
            )
            for task, wait in won
        ]
        return Answers(answers, taken)


def _assignment(task: TaskRecord, task_input: TaskInput, start_in: float) -> Assignment:
    return Assignment(
        task.name,
        Raw(task_input.args),
        Raw(task_input.kwargs),
        task.attempt,
        task.max_attempts,
        task.created_at,
        task.queue,
        task.tier,
        task.tenant or None,
        Raw(task_input.metadata),
        msgspec.json.decode(task_input.trace) if task_input.trace else None,
        task.timeout,
        start_in,
        bool(task.isolate),
        task.steps > 0,
        task_input.depends_on is not None,
    )


def lease_lost(task: TaskRecord) -> Conflict:
    if task.status == "cancelled":
        return Conflict(f"task {task.id} was cancelled", code="task_cancelled")
    return Conflict(f"this is not the current lease of task {task.id}", code="stale_lease")


def _end_run(batch: Batch, task: TaskRecord, transition: Transition) -> Answer:
    if task.lease != transition.lease:
        if (task.last_lease, task.last_outcome) != (transition.lease, transition.status):
            raise lease_lost(task)
    elif task.status == "cancelled":
        batch.put(finalize.release(batch, task, None))
        raise lease_lost(task)
    elif transition.status == "completed":
        result, _ = check_value(transition.result, "result")
        return Answer(finalize.complete(batch, task, result).id, "ack", "completed")
    elif transition.status == "queued":
        end = finalize.hand_back if transition.started else finalize.undo_start
        task = end(batch, finalize.release(batch, task, transition.status))
    else:
        error = _checked_error(transition.error)
        task = finalize.release(batch, task, transition.status)
        if transition.reason == "invalid_arguments" and (
            other := _for_another_version(batch, task)
        ):
            task = finalize.undo_start(batch, other, "invalid_arguments")
        elif transition.permanent:
            task = finalize.fail(batch, task, transition.reason or "permanent_error", error)
        else:
            reason = transition.reason or "max_attempts"
            task = finalize.fail_attempt(batch, task, error, reason, transition.retry_after)

    # A keyed task is not nak'd: it has to be admitted by its key again.
    if task.status == "retrying" and task.concurrency_key is None:
        delay = (task.run_at or 0) - batch.now
        if delay <= LONGEST_NAK and batch.state.window.back_off(task.id):
            return Answer(task.id, "nak", task.status, max(delay, _SHORTEST_NAK))
    return Answer(task.id, "ack", task.status)


def _for_another_version(batch: Batch, task: TaskRecord) -> TaskRecord | None:
    """The arguments do not fit this worker. During a deploy, they may fit another."""
    fleet = batch.state.fleet
    worker = fleet.workers.get(task.worker_id or "")
    if worker is None or task.name not in worker.handlers:
        return None
    task = replace(task, unfit=f"{task.unfit} {worker.handlers[task.name]}".lstrip())
    return task if fleet.able_to_run(key_of(task)) else None


def _checked_error(error: ErrorInfo | str | None) -> ErrorInfo:
    if not isinstance(error, ErrorInfo):
        error = ErrorInfo(message=error or "the worker gave no cause")
    most = protocol.MAX_ERROR_CHARACTERS
    for part in ("type", "message", "traceback"):
        if len(getattr(error, part) or "") > most:
            field = f"error.{part}"
            raise TooLarge(f"{field}: over the limit of {most:,} characters", field=field)
    return error


def _apply_report(batch: Batch, report: Report) -> None:
    task = batch.get(report.id)
    if task is None or task.lease != report.lease:
        return
    if report.progress is not None:
        fraction, message = report.progress.fraction, report.progress.message
        progress = {
            "fraction": None if fraction is None else min(1.0, max(0.0, fraction)),
            "message": message and message[: protocol.MAX_PROGRESS_CHARACTERS],
        }
        task = replace(task, progress=to_json(progress))
    if report.tokens_used is not None and report.tokens_used > (task.tokens_used or -1):
        # An overrun is charged at once. A refund waits until the run can use no more.
        over = report.tokens_used - max(task.tokens, task.tokens_used or 0)
        batch.state.limits.correct(task.lane, max(0, over), batch.now)
        task = replace(task, tokens_used=report.tokens_used)
    batch.put(task)
