"""One transaction of the writer, as its mutations see it."""

from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import msgspec

from synthorg.dispatch.leases import RunCounts
from synthorg.dispatch.limits import Limiter, Load
from synthorg.engine.state import Change, EngineState
from synthorg.errors import Conflict, NotFound
from synthorg.store import changes, limits, tasks
from synthorg.store.changes import Changes, Counters
from synthorg.store.database import Database, Operation, P
from synthorg.store.tasks import ScopedKey
from synthorg.tasks.record import DeadLetterRecord, EventRecord, TaskInput, TaskRecord

T = TypeVar("T")


def to_json(value: object) -> str:
    return msgspec.json.encode(value).decode()


def unknown_task(task_id: str) -> NotFound:
    return NotFound(f"there is no task {task_id[:200]!r}", code="task_not_found")


class Mutation(Generic[T]):
    """A change of state. One that raises before it has staged anything fails alone at no cost;
    if it raises later, the batch is rolled back and run again without it."""

    #: About how many tasks it touches, and how many bytes it holds while it waits.
    weight = 1
    size = 0
    #: New work is refused first when the queue fills, so that running work can still finish.
    is_new_work = False

    def task_ids(self) -> Iterable[str]:
        """The tasks to load beforehand, together with those of the rest of the batch."""
        return ()

    async def apply(self, batch: "Batch") -> T:
        raise NotImplementedError


class Batch:
    def __init__(self, database: Database, state: EngineState, counters: Counters) -> None:
        self.state = state
        self.now = state.clock()
        #: Rows that are waiting to be written.
        self.staged = Changes()
        #: Grows with every change, so that the writer can tell if a failed mutation made one.
        self.edits = 0
        self.events: list[EventRecord] = []
        self.letters: list[DeadLetterRecord] = []
        self.has_outbox_messages = False
        self.callbacks: list[Callable[[], object]] = []
        #: Takes back what a mutation had to change in memory before the commit.
        self.undo: list[Callable[[], object]] = []
        self._database = database
        self._counters = counters
        self._next_seq, self._next_event, _ = counters
        self._tasks: dict[str, TaskRecord | None] = {}
        self._before: dict[str, TaskRecord | None] = {}
        self._by_key: dict[ScopedKey, str] = {}
        self._run_counts = RunCounts()
        self._uncounted: list[Change] = []
        self._changed_keys: set[ScopedKey] = set()

    async def load(self, ids: Iterable[str]) -> None:
        leases, missing = self.state.leases, []
        for task_id in ids:
            if task_id not in self._tasks:
                leased = self._tasks[task_id] = leases.get(task_id)
                if leased is None:
                    missing.append(task_id)
        if missing:
            for task in await self._database.on_writer(tasks.by_id, missing):
                self._tasks[task.id] = task

    async def load_keys(self, keys: Iterable[ScopedKey]) -> None:
        if missing := [key for key in keys if key not in self._by_key]:
            for task in await self._database.on_writer(tasks.by_idempotency_key, missing):
                if self._tasks.get(task.id) is None and task.id not in self._before:
                    self._tasks[task.id] = task
                self._by_key[task.tenant, task.idempotency_key or ""] = task.id

    def get(self, task_id: str) -> TaskRecord | None:
        """Return a task that was loaded, with the changes of this batch so far."""
        return self._tasks[task_id]

    def get_by_key(self, key: ScopedKey) -> TaskRecord | None:
        task = self._tasks[self._by_key[key]] if key in self._by_key else None
        return task if task and (task.tenant, task.idempotency_key) == key else None

    def require(self, task_id: str, expected_version: int | None = None) -> TaskRecord:
        task = self._tasks[task_id]
        if task is None:
            raise unknown_task(task_id)
        if expected_version is not None and task.version != expected_version:
            raise Conflict(
                f"task {task_id} is at version {task.version}, not {expected_version}",
                code="version_conflict",
            )
        return task

    def put(self, task: TaskRecord, event: str | None = None, detail: Any = None) -> TaskRecord:
        """Stage a task's next state, and the entry for its history."""
        self._stage(task.id, task)
        if task.idempotency_key is not None:
            self._by_key[task.tenant, task.idempotency_key] = task.id
        if event is not None:
            record = EventRecord(
                self._next_event,
                task.seq,
                self.now,
                event,
                task.status,
                task.attempt,
                task.version,
                task.worker_id,
                None if detail is None else to_json(detail),
            )
            self._next_event += 1
            self.staged.events.append(record)
            self.events.append(record)
        return task

    def add(self, task: TaskRecord, event: str) -> None:
        """Stage a task that is new."""
        self._tasks[task.id] = None
        self.put(task, event)

    async def delete(self, records: Iterable[TaskRecord]) -> None:
        for task in records:
            self._stage(task.id, None)
        # Written at once: a later mutation may make a new task under the same id.
        await self._flush()

    def next_seq(self) -> int:
        self.edits += 1
        self._next_seq += 1
        return self._next_seq - 1

    def after_commit(self, callback: Callable[[], object]) -> None:
        self.callbacks.append(callback)

    async def read(self, operation: Operation[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run a read that sees all that has been staged."""
        await self._flush()
        return await self._database.on_writer(operation, *args, **kwargs)

    async def find(
        self, operation: Operation[P, list[TaskRecord]], *args: P.args, **kwargs: P.kwargs
    ) -> list[TaskRecord]:
        """Read tasks, which can then be changed."""
        found = await self.read(operation, *args, **kwargs)
        self._tasks.update((task.id, task) for task in found)
        return found

    async def write(self, operation: Operation[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run an operation that changes rows, after all that has been staged."""
        self.edits += 1
        return await self.read(operation, *args, **kwargs)

    async def inputs(self, seqs: list[int]) -> dict[int, TaskInput]:
        # Inputs never change, so there is no need to write the rest of the batch first.
        if self.staged.inputs and self.staged.inputs[0].seq <= max(seqs):
            await self._flush()
        return await self._database.on_writer(tasks.inputs, seqs)

    @property
    def _runs(self) -> RunCounts:
        """How this batch has changed the counts of leases. Only limits and keys need to know."""
        for old, new in self._uncounted:
            self._run_counts.follow(old, new)
        self._uncounted.clear()
        return self._run_counts

    def load_on(self, limiter: Limiter) -> Load:
        return Load(
            self.state.leases.counts.under(limiter.covers) + self._runs.under(limiter.covers)
        )

    def running_under(self, key: ScopedKey) -> int:
        return self.state.leases.counts.keys[key] + self._runs.keys[key]

    async def finish(self) -> Counters:
        """Write what is left, and return the counters as they will be after the commit."""
        if self._changed_keys:
            running = {key: self.running_under(key) for key in sorted(self._changed_keys)}
            for task in await self.find(tasks.admissible, running):
                self.put(msgspec.structs.replace(task, hold=None))
        if levels := self.state.limits.take_unsaved():
            await self.write(limits.save_buckets, levels)
        if not self.edits:
            return self._counters
        counters = Counters(self._next_seq, self._next_event, self._counters.commits + 1)
        await self.write(changes.save_counters, counters)
        return counters

    def conclude(self, *, committed: bool) -> None:
        """Run the callbacks, or undo. Both refer to the batch, and would keep all of its tasks
        in memory until a full collection."""
        actions = self.callbacks if committed else self.undo
        self.callbacks, self.undo = [], []
        for action in actions:
            action()

    def changes(self) -> list[Change]:
        return [(old, self._tasks[task_id]) for task_id, old in self._before.items()]

    def _stage(self, task_id: str, new: TaskRecord | None) -> None:
        old = self._tasks[task_id]
        self.edits += 1
        self._before.setdefault(task_id, old)
        self._tasks[task_id] = new
        stored = self.staged.tasks.get(task_id)
        self.staged.tasks[task_id] = (stored[0] if stored else old, new)
        self._uncounted.append((old, new))
        task = new or old
        if task and task.concurrency_key is not None:
            freed = _takes_room(old) and not _takes_room(new)
            if freed or (new is not None and new.hold == "concurrency_key"):
                self._changed_keys.add((task.tenant, task.concurrency_key))

    async def _flush(self) -> None:
        if self.staged:
            staged, self.staged = self.staged, Changes()
            self.letters += staged.letters
            self.has_outbox_messages |= bool(staged.outbox)
            if await self._database.on_writer(changes.write, staged):
                self.after_commit(lambda: self.state.timers.wake("dependencies"))


def _takes_room(task: TaskRecord | None) -> bool:
    return task is not None and (task.lease is not None or task.is_ready)


class TaskMutation(Mutation[T]):
    def __init__(self, task_id: str, expected_version: int | None = None) -> None:
        self._task_id = task_id
        self._expected_version = expected_version

    def task_ids(self) -> Iterable[str]:
        return (self._task_id,)

    def _task(self, batch: Batch) -> TaskRecord:
        return batch.require(self._task_id, self._expected_version)
