"""The ways in which a run or a task ends, with all that is committed along with each."""

import msgspec
from msgspec.structs import replace

from synthorg.engine.batch import Batch, to_json
from synthorg.tasks import lifecycle
from synthorg.tasks.names import new_id
from synthorg.tasks.record import DeadLetterRecord, OutboxMessage, Status, TaskRecord
from synthorg.tasks.retry import backoff_delay
from synthorg.tasks.views import ErrorInfo
from synthorg.tasks.wrapping import unwrap

_LARGEST_PUBLISHED_RESULT = 512 * 1024
_EVENT_TEXT = 8000


def release(batch: Batch, task: TaskRecord, reported: Status | None) -> TaskRecord:
    """End the lease."""
    _refund(batch, task)
    return lifecycle.release(task, reported)


def _refund(batch: Batch, task: TaskRecord) -> None:
    """Give back the part of the token estimate that the run did not use."""
    if task.tokens_used is not None and task.tokens_used < task.tokens:
        # After the commit, since a refund that was made twice would let too much through.
        unused, limits = task.tokens - task.tokens_used, batch.state.limits
        batch.after_commit(lambda: limits.correct(task.lane, -unused, batch.now))


def complete(batch: Batch, task: TaskRecord, result: str) -> TaskRecord:
    if task.tokens:
        _refund(batch, task)
    task = batch.put(lifecycle.complete(task, batch.now), "completed")
    batch.staged.results.append((task.seq, result))
    if task.publish_result:
        publish_result(batch, task, result)
    return task


def cancel(batch: Batch, task: TaskRecord) -> TaskRecord:
    task = batch.put(lifecycle.cancel(task, batch.now), "cancelled")
    publish_result(batch, task, None)
    return task


def fail(batch: Batch, task: TaskRecord, reason: str, error: ErrorInfo) -> TaskRecord:
    """Fail a task for good, and store its dead letter in the same transaction."""
    text = to_json(error)
    detail = {"reason": reason, "error": _shortened(error)}
    task = batch.put(lifecycle.fail(task, reason, text, batch.now), "failed", detail)
    letter = DeadLetterRecord(
        seq=batch.next_seq(),
        id=new_id(),
        task_seq=task.seq,
        task_id=task.id,
        name=task.name,
        queue=task.queue,
        reason=reason,
        error=text,
        subject=None,
        raw=None,
        raw_size=None,
        created_at=batch.now,
    )
    add_dead_letter(batch, letter)
    publish_result(batch, task, None)
    return task


def add_dead_letter(batch: Batch, letter: DeadLetterRecord) -> None:
    batch.staged.letters.append(letter)
    if batch.state.settings.uses_workers:
        body = {"task_id": letter.task_id, "dead_letter_id": letter.id, "reason": letter.reason}
        about = letter.task_id or letter.id
        batch.staged.outbox.append(OutboxMessage(letter.seq, "dead", about, to_json(body)))


def fail_attempt(
    batch: Batch, task: TaskRecord, error: ErrorInfo, reason: str, delay: float | None = None
) -> TaskRecord:
    """Retry a task whose lease has been released, or fail it if that was its last attempt."""
    if not lifecycle.has_attempts_left(task):
        return fail(batch, task, reason, error)
    if delay is None:
        state = batch.state
        longest, chance = state.settings.queue.max_backoff_seconds, state.jitter()
        delay = backoff_delay(task.backoff, task.attempt - task.forgiven, longest, chance)
    retrying = lifecycle.retry(task, to_json(error), batch.now + delay)
    return batch.put(retrying, "retrying", {"delay": round(delay, 3), "error": _shortened(error)})


def hand_back(batch: Batch, task: TaskRecord) -> TaskRecord:
    """Queue a task again whose worker stopped, without counting the attempt."""
    if task.max_attempts == 1:
        message = "its worker stopped during the run, and max_attempts=1 allows no second one"
        return fail(batch, task, "worker_stopped", ErrorInfo("WorkerStopped", message))
    return batch.put(lifecycle.hand_back(task, batch.now), "handed_back")


def undo_start(batch: Batch, task: TaskRecord, cause: str = "not_begun") -> TaskRecord:
    """Queue a task again whose handler was never called. Its attempt's number is used again."""
    return batch.put(lifecycle.undo_start(task), "handed_back", {"started": False, "cause": cause})


def _shortened(error: ErrorInfo) -> ErrorInfo:
    """Shorten an error for the history, which keeps one for every attempt."""
    trace = error.traceback and error.traceback[-_EVENT_TEXT:]
    return replace(error, message=error.message[:_EVENT_TEXT], traceback=trace)


def publish_result(batch: Batch, task: TaskRecord, result: str | None) -> None:
    """Put a final task's result in the outbox, if it was submitted there."""
    if not task.publish_result:
        return
    error = task.error and _shortened(msgspec.json.decode(task.error, type=ErrorInfo))
    body: dict[str, object] = {
        "task_id": task.id,
        "status": task.status,
        "error": error,
        "url": f"/api/v1/tasks/{task.id}",
    }
    if result is not None and len(encoded := result.encode()) <= _LARGEST_PUBLISHED_RESULT:
        body["result"] = unwrap(encoded)
    batch.staged.outbox.append(OutboxMessage(batch.next_seq(), "result", task.id, to_json(body)))
