"""Starting a run: the checks that every start passes, and a claim that names its task."""

import math

import msgspec
from msgspec.structs import replace

from synthorg.dispatch.rotation import key_of
from synthorg.engine.batch import Batch
from synthorg.engine.mutations import finalize
from synthorg.errors import Conflict, InvalidRequest
from synthorg.tasks import lifecycle
from synthorg.tasks.protocol import Transition
from synthorg.tasks.record import TaskRecord
from synthorg.tasks.views import ErrorInfo

_ANNOUNCE_DELAY = 0.1
#: The arguments that one commit's claims may win. They are in memory until they have been sent.
_MAX_CLAIMED_KIB = 8 * 1024
#: How long a message for another worker rests, if that worker is busy.
_REDELIVERY_DELAY = 0.025


class RetryClaim(Conflict):
    """A refusal after which the message is still good, and should be nak'd."""

    def __init__(self, message: str, code: str, delay: float) -> None:
        super().__init__(message, code=code)
        self.delay = delay


def claim(batch: Batch, task: TaskRecord, transition: Transition) -> tuple[TaskRecord, float]:
    """Start a run, and return its task with the seconds that it must still wait."""
    limits = batch.state.limits
    limiters = limits.limiters(task.lane)
    if task.status == "running" and task.lease == transition.lease:
        # The reply was lost, so the run starts only now, perhaps with others that did the same.
        batch.state.leases.renew(task.id, transition.lease)
        batch.claimed_kib += task.input_kib
        return task, limits.charge(limiters, 0, batch.now) if limiters else 0.0

    _check_message(batch, task, transition)
    _check_worker(batch, task, transition)
    if task.hold == "handler" and transition.generation is None:
        # A claim that names the task, with no message, is its worker's word that it can run it.
        placed = lifecycle.enqueue_or_hold(task, batch.now)
        if placed.status == "queued":
            task = replace(placed, hold=None)
    if not has_room_for_input(batch, task):
        raise RetryClaim("the answer is as large as one may be", "too_large_to_send", 0)
    started = start(batch, task, transition.worker_id, transition.lease)
    window = batch.state.window
    if (message := window.get(task.id)) is not None:
        batch.state.stalls.note_start(message.group)
        window.hold(message)
        batch.undo.append(lambda: window.unhold(message, task))
    return started


def has_room_for_input(batch: Batch, task: TaskRecord) -> bool:
    return batch.claimed_kib + task.input_kib <= _MAX_CLAIMED_KIB


def start(batch: Batch, task: TaskRecord, worker_id: str, lease: str) -> tuple[TaskRecord, float]:
    """Start a run if nothing forbids it, and return the task with the seconds that it must wait."""
    limits = batch.state.limits
    limiters = limits.limiters(task.lane)
    _check_task(batch, task)
    task = _follow_handler(batch, task)
    if limiters:
        _check_limits(batch, task)
    batch.claimed_kib += task.input_kib
    task = batch.put(lifecycle.start(task, worker_id, lease, batch.now), "started")
    return task, limits.charge(limiters, task.tokens, batch.now) if limiters else 0.0


def allowed_attempts(batch: Batch, name: str) -> float:
    """The most attempts that the handler's live workers declare."""
    options = batch.state.handlers.options(name)
    return (options and options.max_attempts) or math.inf


def _follow_handler(batch: Batch, task: TaskRecord) -> TaskRecord:
    """A task gets no more attempts than today's code allows, unless its producer asked for them."""
    allowed = allowed_attempts(batch, task.name)
    if task.max_attempts <= allowed or '"max_attempts"' in task.requested:
        return task
    task = replace(task, max_attempts=int(allowed))
    if not lifecycle.has_attempts_left(task) or (allowed == 1 and task.attempt):
        message = f"its handler now declares max_attempts={allowed}, which it has used"
        error = ErrorInfo("AttemptsUsed", message)
        if task.error is not None:
            error = msgspec.json.decode(task.error, type=ErrorInfo)
        finalize.fail(batch, task, "max_attempts", error)
        raise Conflict(message, code="not_claimable")
    return task


def _check_message(batch: Batch, task: TaskRecord, transition: Transition) -> None:
    if task.status not in lifecycle.EDITABLE:
        raise Conflict(f"task {task.id} is {task.status}", code="not_claimable")
    if transition.lease == task.last_lease:
        raise Conflict("this lease has ended; claim with a new token", code="stale_lease")
    if transition.generation is not None:
        offer = batch.state.window.get(task.id)
        if offer is None or offer.generation != transition.generation:
            raise Conflict("a newer message stands for this task", code="stale_message")


def _check_worker(batch: Batch, task: TaskRecord, transition: Transition) -> None:
    fleet = batch.state.fleet
    worker = fleet.workers.get(transition.worker_id)
    if worker is None:
        if transition.generation is not None or fleet.has_departed(transition.worker_id):
            raise RetryClaim("this worker must announce itself", "unknown_worker", _ANNOUNCE_DELAY)
        return
    version, key = worker.handlers.get(task.name), key_of(task)
    is_its_own = fleet.group_of(worker.id).can_run(key)
    # Without a message, a worker may claim in any queue.
    if not (is_its_own or (version is not None and transition.generation is None)):
        counts = batch.state.leases.counts
        is_free = any(group.room(counts) for group in fleet.able_to_run(key))
        problem = f"this worker has no handler {task.name} for this task"
        raise RetryClaim(problem, "no_handler", 0 if is_free else _REDELIVERY_DELAY)


def _check_task(batch: Batch, task: TaskRecord) -> None:
    if task.status == "retrying":
        if (early := (task.run_at or 0) - batch.now) > 0:
            raise RetryClaim(f"task {task.id} is backing off", "too_early", early)
    elif not task.is_ready:
        raise Conflict(f"task {task.id} is waiting on its {task.hold}", code="not_claimable")
    if batch.state.limits.is_paused(task.queue):
        raise Conflict(f"queue {task.queue} is paused", code="paused")
    key = task.concurrency_key
    if key is not None and batch.running_under((task.tenant, key)) >= task.concurrency_limit:
        if task.is_ready and batch.get(task.id) is task:
            # A task with a higher limit has taken the room that this one was admitted to.
            batch.put(replace(task, hold="concurrency_key"))
        raise Conflict("its concurrency_key is at its limit", code="over_limit")


def _check_limits(batch: Batch, task: TaskRecord) -> None:
    state = batch.state
    try:
        state.router.check_tokens(task.queue, task.tier, task.tokens)
    except InvalidRequest as error:
        finalize.fail(batch, task, error.code, ErrorInfo("LimitExceeded", str(error)))
        raise Conflict(str(error), code="over_limit") from None
    # A task that must wait anyway is not shed for a limit that may have room by then.
    limiters = sorted(
        state.limits.limiters(task.lane), key=lambda limiter: limiter.dead_letters_excess
    )
    if block := state.limits.block(limiters, batch.load_on, task.tokens, batch.now):
        if block.limiter.dead_letters_excess:
            finalize.fail(batch, task, "rate_limited", ErrorInfo("LimitExceeded", str(block)))
        raise Conflict(str(block), code="over_limit")
