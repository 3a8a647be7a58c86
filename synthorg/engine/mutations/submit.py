"""Accepting tasks."""

import hashlib
from collections.abc import Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import count
from operator import attrgetter

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from synthorg.engine.batch import Batch, Mutation, to_json
from synthorg.engine.mutations import finalize
from synthorg.errors import Conflict, RequestError
from synthorg.store import listing
from synthorg.store.changes import Edge
from synthorg.store.tasks import ScopedKey
from synthorg.tasks import lifecycle
from synthorg.tasks.names import new_id
from synthorg.tasks.record import FINAL, TaskInput, TaskRecord
from synthorg.tasks.submission import Options, Submission, ValidatedSubmission, start_time
from synthorg.tasks.validation import invalid, within


class Accepted(Struct, gc=False):
    """A task as committed. `input` is None if the submission repeated an earlier one."""

    task: TaskRecord
    input: TaskInput | None


class _Plan(Struct, gc=False):
    """A submission on its way through the checks."""

    validated: ValidatedSubmission
    id: str
    is_new: bool
    fingerprint: int
    needs: Sequence[str] = ()
    #: For a new task, its record but for what is its own alone.
    template: TaskRecord | None = None


#: Submissions that agree in these are routed once.
_options_of = attrgetter(
    *("name", "queue", "tier", "priority", "max_attempts", "timeout", "backoff", "tenant"),
    *("delay", "run_at", "concurrency_key", "concurrency_limit", "tokens", "parent_id"),
)


def _key(submission: Submission) -> ScopedKey | None:
    key = submission.idempotency_key
    return None if key is None else (submission.tenant or "", key)


class CreateTasks(Mutation[list[Accepted]]):
    """All of the submissions, or none. With `in_batch`, errors say which one is at fault."""

    is_new_work = True

    def __init__(
        self,
        submissions: Sequence[ValidatedSubmission],
        *,
        in_batch: bool = False,
        publish_result: bool = False,
    ) -> None:
        self._submissions = submissions
        self._in_batch = in_batch
        self._publish_result = publish_result
        self.weight = len(submissions)
        self.size = sum([len(each.args) + len(each.kwargs) for each in submissions])

    def task_ids(self) -> Iterable[str]:
        submissions = [each.submission for each in self._submissions]
        needed = [task_id for each in submissions if each.depends_on for task_id in each.depends_on]
        return [each.id for each in submissions if each.id is not None] + needed

    async def apply(self, batch: Batch) -> list[Accepted]:
        keyed = [each.submission for each in self._submissions if each.submission.idempotency_key]
        await batch.load_keys(filter(None, map(_key, keyed)))
        plans, new, aliases = self._identify(batch)
        templates: dict[object, TaskRecord] = {}
        for index, plan in enumerate(plans):
            submission = plan.validated.submission
            try:
                if submission.depends_on:
                    _resolve_needs(batch, plan, new, aliases)
                if plan.is_new:
                    plan.template = templates.get(options := _options_of(submission))
                    if plan.template is None:
                        plan.template = templates[options] = self._template(batch, submission)
            except RequestError as error:
                raise self._locate_error(index, error) from None
        for index, plan in enumerate(plans) if len(new) < len(plans) else ():
            first = new.get(plan.id) or batch.require(plan.id)
            if first.fingerprint != plan.fingerprint:
                raise self._locate_error(index, _other_content(plan))
        _refuse_cycles(new)

        seqs = dict(zip(new, count(batch.next_seq(len(new))))) if new else {}
        routed: dict[int, TaskRecord] = {}
        accepted = [
            _stage(batch, plan, seqs, routed)
            if plan.is_new
            else Accepted(batch.require(plan.id), None)
            for plan in plans
        ]
        if self._publish_result:
            for each in accepted:
                if each.input is None:
                    await _answer_repeat(batch, each.task)

        keyed_tasks = [each for each in accepted if each.task.hold == "concurrency_key"]

        def as_committed() -> None:
            # Concurrency keys admit their tasks at the end of the batch.
            for each in keyed_tasks:
                each.task = batch.get(each.task.id) or each.task

        batch.after_commit(as_committed)
        return accepted

    def _identify(self, batch: Batch) -> tuple[list[_Plan], dict[str, _Plan], dict[str, str]]:
        """Find the task that each submission is: a stored one, an earlier one here, or new.

        Return all of the plans, the new ones by id, and the ids that stand for another task's.
        """
        plans, aliases = [], {}
        new: dict[str, _Plan] = {}
        keys: dict[ScopedKey, str] = {}
        for validated in self._submissions:
            submission = validated.submission
            own_id, first = submission.id, None
            key = submission.idempotency_key and _key(submission)
            if own_id is not None and (own_id in new or batch.get(own_id) is not None):
                first = own_id
            elif key:
                stored = batch.get_by_key(key)
                first = stored.id if stored else keys.get(key)
                if first is not None and own_id is not None:
                    aliases[own_id] = first
            fingerprint = int.from_bytes(validated.digest, "big", signed=True)
            plan = _Plan(validated, first or own_id or new_id(), first is None, fingerprint)
            plans.append(plan)
            if first is None:
                new[plan.id] = plan
            if key:
                keys.setdefault(key, plan.id)
        return plans, new, aliases

    def _template(self, batch: Batch, s: Submission) -> TaskRecord:
        requested = Options(s.queue, s.tier, s.priority, s.max_attempts, s.timeout, s.backoff)
        handler = batch.state.handlers.options(s.name)
        route = batch.state.router.route(s.name, requested, handler, s.tokens or 0)
        return TaskRecord(
            seq=0,
            id="",
            name=s.name,
            tenant=s.tenant or "",
            idempotency_key=None,
            concurrency_key=s.concurrency_key,
            fingerprint=0,
            parent_id=s.parent_id,
            publish_result=int(self._publish_result),
            created_at=batch.now,
            requested=to_json(requested),
            **route._asdict(),
            concurrency_limit=s.concurrency_limit or 1,
            tokens=s.tokens or 0,
            run_at=start_time(s, batch.now),
        )

    def _locate_error(self, index: int, error: RequestError) -> RequestError:
        return within(f"tasks[{index}]", error) if self._in_batch else error


def _stage(
    batch: Batch, plan: _Plan, seqs: dict[str, int], routed: dict[int, TaskRecord]
) -> Accepted:
    """`routed` keeps each template as it is once queued or held, by the template's identity."""
    validated, seq, template = plan.validated, seqs[plan.id], plan.template
    submission = validated.submission
    assert template is not None
    if plan.needs:
        task = enqueue_or_hold(batch, replace(template, unmet=_stage_edges(batch, plan, seqs)))
    elif (task := routed.get(id(template), template)) is template:
        task = routed[id(template)] = enqueue_or_hold(batch, template)
    task = replace(
        task,
        seq=seq,
        id=plan.id,
        idempotency_key=submission.idempotency_key,
        fingerprint=plan.fingerprint,
        input_kib=(len(validated.args) + len(validated.kwargs) + len(validated.metadata)) >> 10,
    )
    task_input = TaskInput(
        seq,
        validated.args,
        validated.kwargs,
        validated.metadata,
        to_json(plan.needs) if plan.needs else None,
        to_json(submission.trace) if submission.trace else None,
        submission.delay,
    )
    batch.staged.inputs.append(task_input)
    return Accepted(batch.put(task, "submitted"), task_input)


def _stage_edges(batch: Batch, plan: _Plan, seqs: dict[str, int]) -> int:
    """Return how many of the task's dependencies are unmet."""
    unmet = 0
    for index, needed in enumerate(plan.needs):
        stored = None if needed in seqs else batch.require(needed)
        met = stored is not None and stored.status == "completed"
        due = stored is not None and stored.status in FINAL and not met
        needs_seq = stored.seq if stored else seqs[needed]
        edge = Edge(seqs[plan.id], index, needs_seq, needed, "met" if met else "open", int(due))
        batch.staged.edges.append(edge)
        unmet += not met
    return unmet


def enqueue_or_hold(batch: Batch, task: TaskRecord, *, revive: bool = False) -> TaskRecord:
    """Queue a task. It is held if its handler is unknown or older ones are held for it."""
    state = batch.state
    has_handler = state.handlers.can_route(task.name, has_key=task.concurrency_key is not None)
    if not has_handler:
        state.handlers.hold([task.name])
        if task.name in state.handlers:
            batch.after_commit(lambda: state.timers.wake("handlers"))
    move = lifecycle.revive if revive else lifecycle.enqueue_or_hold
    return move(task, batch.now, has_handler=has_handler)


def rerouted(batch: Batch, task: TaskRecord) -> TaskRecord:
    """Send a task through the router again, under the rules and the handler of today."""
    requested = msgspec.json.decode(task.requested, type=Options)
    handler = batch.state.handlers.options(task.name)
    route = batch.state.router.route(task.name, requested, handler, task.tokens)
    return replace(task, **route._asdict())


def _resolve_needs(
    batch: Batch, plan: _Plan, new: dict[str, _Plan], aliases: dict[str, str]
) -> None:
    validated = plan.validated
    plan.needs = [aliases.get(needed, needed) for needed in validated.submission.depends_on or ()]
    digest = hashlib.blake2b(validated.digest + to_json(plan.needs).encode(), digest_size=8)
    plan.fingerprint = int.from_bytes(digest.digest(), "big", signed=True)
    for needed in plan.needs if plan.is_new else ():
        if needed not in new and batch.get(needed) is None:
            raise invalid("depends_on", f"there is no task {needed!r}", "unknown_dependency")


async def _answer_repeat(batch: Batch, task: TaskRecord) -> None:
    """Results go out at most once, so a producer that missed one sends its message again."""
    if not task.publish_result:
        task = batch.put(replace(task, publish_result=1))
    if task.status in FINAL:
        ((_, _, result),) = await batch.read(listing.outcomes, [task.id])
        finalize.publish_result(batch, task, result)


def _other_content(plan: _Plan) -> Conflict:
    field = "id" if plan.validated.submission.id == plan.id else "idempotency_key"
    return Conflict(
        f"{field}: already used by task {plan.id}, whose content is different",
        code="idempotency_conflict",
        field=field,
    )


def _refuse_cycles(new: dict[str, _Plan]) -> None:
    # A stored task cannot need a new one, so a cycle lies wholly among the new.
    if graph := {plan.id: plan.needs for plan in new.values() if plan.needs}:
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            cycle = error.args[1]
            shown = " -> ".join(cycle[:10]) + (" -> ..." if len(cycle) > 10 else "")
            raise invalid("depends_on", f"a cycle: {shown}", "dependency_cycle") from None
