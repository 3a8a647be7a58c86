"""Accepting tasks."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import msgspec

from synthorg.dispatch.router import Route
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


@dataclass(slots=True)
class Accepted:
    """A task as committed. `input` is None if the submission repeated an earlier one."""

    task: TaskRecord
    input: TaskInput | None


@dataclass(slots=True)
class _Plan:
    """A submission that passed every check."""

    validated: ValidatedSubmission
    id: str
    is_new: bool
    needs: Sequence[str] = ()
    fingerprint: int = 0
    requested: str = ""
    route: Route | None = None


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
        self.size = sum(len(each.args) + len(each.kwargs) for each in submissions)

    def task_ids(self) -> Iterable[str]:
        for validated in self._submissions:
            if validated.submission.id is not None:
                yield validated.submission.id
            yield from validated.submission.depends_on or ()

    async def apply(self, batch: Batch) -> list[Accepted]:
        await batch.load_keys(filter(None, (_key(each.submission) for each in self._submissions)))
        plans, aliases = self._identify(batch)
        new = {plan.id: plan for plan in plans if plan.is_new}
        for index, plan in enumerate(plans):
            try:
                _resolve(batch, plan, new, aliases)
            except RequestError as error:
                raise self._locate_error(index, error) from None
        for index, plan in enumerate(plans):
            first = new.get(plan.id) or batch.require(plan.id)
            if first.fingerprint != plan.fingerprint:
                raise self._locate_error(index, _other_content(plan))
        _refuse_cycles(new)

        seqs = {task_id: batch.next_seq() for task_id in new}
        inputs = {plan.id: self._stage(batch, plan, seqs) for plan in new.values()}
        accepted = [
            Accepted(batch.require(plan.id), inputs[plan.id] if plan.is_new else None)
            for plan in plans
        ]

        if self._publish_result:
            for each in accepted:
                if each.input is None:
                    await _answer_repeat(batch, each.task)

        def as_committed() -> None:
            # Concurrency keys admit their tasks at the end of the batch.
            for each in accepted:
                if each.task.hold == "concurrency_key":
                    each.task = batch.get(each.task.id) or each.task

        batch.after_commit(as_committed)
        return accepted

    def _identify(self, batch: Batch) -> tuple[list[_Plan], dict[str, str]]:
        """Find the task that each submission is: a stored one, an earlier one here, or new."""
        plans, aliases = [], {}
        ids: set[str] = set()
        keys: dict[ScopedKey, str] = {}
        for validated in self._submissions:
            given, key = validated.submission.id, _key(validated.submission)
            first = None
            if given is not None and (given in ids or batch.get(given) is not None):
                first = given
            elif key is not None:
                stored = batch.get_by_key(key)
                first = stored.id if stored else keys.get(key)
                if first is not None and given is not None:
                    aliases[given] = first
            plan = _Plan(validated, first or given or new_id(), is_new=first is None)
            plans.append(plan)
            ids.add(plan.id)
            if key is not None:
                keys.setdefault(key, plan.id)
        return plans, aliases

    def _locate_error(self, index: int, error: RequestError) -> RequestError:
        return within(f"tasks[{index}]", error) if self._in_batch else error

    def _stage(self, batch: Batch, plan: _Plan, seqs: dict[str, int]) -> TaskInput:
        validated, seq = plan.validated, seqs[plan.id]
        s, unmet = validated.submission, 0
        for index, needed in enumerate(plan.needs):
            stored = None if needed in seqs else batch.require(needed)
            met = stored is not None and stored.status == "completed"
            due = stored is not None and stored.status in FINAL and not met
            needs_seq = stored.seq if stored else seqs[needed]
            edge = Edge(seq, index, needs_seq, needed, "met" if met else "open", int(due))
            batch.staged.edges.append(edge)
            unmet += not met
        assert plan.route is not None
        task = TaskRecord(
            seq,
            plan.id,
            s.name,
            s.tenant or "",
            s.idempotency_key,
            s.concurrency_key,
            plan.fingerprint,
            s.parent_id,
            int(self._publish_result),
            batch.now,
            plan.requested,
            *plan.route,
            s.concurrency_limit or 1,
            s.tokens or 0,
            run_at=start_time(s, batch.now),
            unmet=unmet,
        )
        batch.add(enqueue_or_hold(batch, task), "submitted")
        task_input = TaskInput(
            seq,
            validated.args,
            validated.kwargs,
            validated.metadata,
            to_json(plan.needs) if plan.needs else None,
            to_json(s.trace) if s.trace else None,
            s.delay,
        )
        batch.staged.inputs.append(task_input)
        return task_input


def enqueue_or_hold(batch: Batch, task: TaskRecord, *, revive: bool = False) -> TaskRecord:
    """Queue a task. It is held if its handler is unknown or older ones are held for it."""
    state = batch.state
    has_handler = state.handlers.can_route(task.name)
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
    return msgspec.structs.replace(task, **route._asdict())


def _resolve(batch: Batch, plan: _Plan, new: dict[str, _Plan], aliases: dict[str, str]) -> None:
    s, digest = plan.validated.submission, plan.validated.digest
    if s.depends_on:
        plan.needs = [aliases.get(needed, needed) for needed in s.depends_on]
        digest = hashlib.blake2b(digest + to_json(plan.needs).encode(), digest_size=8).digest()
    plan.fingerprint = int.from_bytes(digest, "big", signed=True)
    if not plan.is_new:
        return
    for needed in plan.needs:
        if needed not in new and batch.get(needed) is None:
            raise invalid("depends_on", f"there is no task {needed!r}", "unknown_dependency")
    requested = Options(s.queue, s.tier, s.priority, s.max_attempts, s.timeout, s.backoff)
    state = batch.state
    plan.requested = to_json(requested)
    plan.route = state.router.route(
        s.name, requested, state.handlers.options(s.name), s.tokens or 0
    )


async def _answer_repeat(batch: Batch, task: TaskRecord) -> None:
    """Results go out at most once, so a producer that missed one sends its message again."""
    if not task.publish_result:
        task = batch.put(msgspec.structs.replace(task, publish_result=1))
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
