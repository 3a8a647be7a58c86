"""One transaction of the writer, as its mutations see it."""

from collections.abc import Callable, Container, Iterable
from typing import Any, Generic, TypeVar

import msgspec
from msgspec.structs import force_setattr

from synthorg.dispatch.fair_queue import is_whole
from synthorg.dispatch.leases import RunCounts
from synthorg.dispatch.limits import Limiter, Load
from synthorg.engine.state import Change, EngineState
from synthorg.errors import Conflict, NotFound
from synthorg.store import changes, events, handlers, limits, tasks
from synthorg.store.changes import Changes, Counters
from synthorg.store.database import Database, Operation, P
from synthorg.store.events import MAX_GROUP
from synthorg.store.tasks import ScopedKey
from synthorg.tasks.record import DeadLetterRecord, EventGroup, TaskInput, TaskRecord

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
        self.events: list[EventGroup] = []
        self.letters: list[DeadLetterRecord] = []
        self.has_outbox_messages = False
        #: The size of the inputs that claims have won, and that their answers will hold.
        self.claimed_kib = 0
        self.callbacks: list[Callable[[], object]] = []
        #: Takes back what a mutation had to change in memory before the commit.
        self.undo: list[Callable[[], object]] = []
        self.database = database
        self._counters = counters
        self._next_seq, self._next_event, _ = counters
        self._tasks: dict[str, TaskRecord | None] = {}
        self._before: dict[str, TaskRecord | None] = {}
        self._by_key: dict[ScopedKey, str] = {}
        self._run_counts = RunCounts()
        self._uncounted: list[tuple[TaskRecord | None, TaskRecord]] = []
        #: What an event must have in common with the last one to share its row.
        self._likeness: tuple[object, ...] | None = None
        self._changed_keys: set[ScopedKey] = set()

    async def load(self, ids: Iterable[str]) -> None:
        known, leased, published = self._tasks, self.state.leases.get, self.state.window.get
        missing = []
        for task_id in ids:
            if task_id not in known:
                task = known[task_id] = leased(task_id)
                if task is None:
                    message = published(task_id)
                    if message and message.phase == "offered" and is_whole(message.task):
                        known[task_id] = message.task
                    else:
                        missing.append(task_id)
        if missing:
            for task in await self.database.on_writer(tasks.by_id, missing):
                self._tasks[task.id] = task

    async def load_keys(self, keys: Iterable[ScopedKey]) -> None:
        if missing := [key for key in keys if key not in self._by_key]:
            for task in await self.database.on_writer(tasks.by_idempotency_key, missing):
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

    async def adopt(self, ready: list[TaskRecord]) -> list[TaskRecord]:
        """Load tasks that the fair queue gave out, but for those that this batch has changed."""
        ready = [task for task in ready if task.id not in self._before]
        self._tasks.update({task.id: task for task in ready if is_whole(task)})
        if partial := [task.id for task in ready if not is_whole(task)]:
            await self.load(partial)
            return [self.require(task.id) for task in ready]
        return ready

    def changed_ids(self) -> Container[str]:
        return self._before.keys()

    def put(self, task: TaskRecord, event: str | None = None, detail: Any = None) -> TaskRecord:
        """Stage a task's next state, which must be a new record, and the entry for its history."""
        if task.concurrency_key is not None:
            task = self._follow_key(task)
        task_id, staged = task.id, self.staged
        old = self._tasks.get(task_id)
        self._tasks[task_id] = task
        self.edits += 1
        change = (old, task)
        self._uncounted.append(change)
        if task_id not in self._before:
            self._before[task_id] = old
        elif task_id in staged.tasks:
            change = (staged.tasks[task_id][0], task)
        staged.tasks[task_id] = change
        if task.idempotency_key is not None:
            self._by_key[task.tenant, task.idempotency_key] = task_id
        if event is None:
            return task

        pointer = events.POINTERS.get(event)
        likeness = None
        if pointer is not None and getattr(task, pointer) is None:
            likeness = (event, task.status, task.attempt, task.version, task.worker_id)
        if likeness and likeness == self._likeness and len(self.events[-1].tasks) < MAX_GROUP:
            group = self.events[-1]
            group.tasks.append(task)
        else:
            ends_run = old is not None and old.status == "running" != task.status
            text = None if detail is None else to_json(detail)
            group = EventGroup(self._next_event, self.now, event, text, ends_run, [task])
            staged.events.append(group)
            self.events.append(group)
        self._likeness = likeness
        self._next_event += 1
        if pointer and likeness:
            force_setattr(task, pointer, group.id)
        return task

    async def delete(self, records: Iterable[TaskRecord]) -> None:
        for task in records:
            stored = self.staged.tasks.get(task.id, (task,))[0]
            self._before.setdefault(task.id, task)
            self._tasks[task.id], self.staged.tasks[task.id] = None, (stored, None)
            self.edits += 1
        # Written at once: a later mutation may make a new task under the same id.
        await self._flush()

    def next_seq(self, count: int = 1) -> int:
        """Return the first of so many new numbers."""
        self.edits += 1
        self._next_seq += count
        return self._next_seq - count

    def after_commit(self, callback: Callable[[], object]) -> None:
        self.callbacks.append(callback)

    async def read(self, operation: Operation[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run a read that sees all that has been staged."""
        await self._flush()
        return await self.database.on_writer(operation, *args, **kwargs)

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
        return await self.database.on_writer(tasks.inputs, seqs)

    @property
    def _runs(self) -> RunCounts:
        """How this batch has changed the counts of leases. Only limits and keys need to know."""
        moved = [(old, new) for old, new in self._uncounted if (old and old.lease) != new.lease]
        self._run_counts.add((old for old, _ in moved if old and old.lease), -1)
        self._run_counts.add((new for _, new in moved if new.lease), +1)
        self._uncounted.clear()
        return self._run_counts

    def load_on(self, limiter: Limiter) -> Load:
        scope = limiter.scope
        return Load(self.state.leases.counts.scopes[scope] + self._runs.scopes[scope])

    def admit_under(self, keys: Iterable[ScopedKey]) -> None:
        """Have these concurrency keys admit what they have room for, at the end of the batch."""
        self._changed_keys.update(keys)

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
        if specs := self.state.handlers.take_unsaved():
            self.undo.append(lambda: self.state.handlers.mark_unsaved(s.name for s, _ in specs))
            await self.write(handlers.save, specs)
        if not self.edits:
            return self._counters
        counters = Counters(self._next_seq, self._next_event, self._counters.commits + 1)
        await self.write(changes.save_counters, counters)
        return counters

    def conclude(self, *, committed: bool) -> None:
        """Run the callbacks, or undo. Both refer to the batch, and would keep all of its tasks
        in memory until a full collection."""
        actions = self.callbacks if committed else self.undo[::-1]
        self.callbacks, self.undo = [], []
        for action in actions:
            action()

    def changes(self) -> list[Change]:
        return [(old, self._tasks[task_id]) for task_id, old in self._before.items()]

    def _follow_key(self, new: TaskRecord) -> TaskRecord:
        """Note if the task's key may admit another. A paused task takes no place under it."""
        old = self._tasks.get(new.id)
        if new.hold == "concurrency_key" and self.state.limits.is_paused(new.queue):
            new = msgspec.structs.replace(new, hold="pause")
        if new.hold == "concurrency_key" or (_takes_room(old) and not _takes_room(new)):
            self._changed_keys.add((new.tenant, new.concurrency_key or ""))
        return new

    async def _flush(self) -> None:
        if self.staged:
            staged, self.staged, self._likeness = self.staged, Changes(), None
            self.letters += staged.letters
            self.has_outbox_messages |= bool(staged.outbox)
            if await self.database.on_writer(changes.write, staged):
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
