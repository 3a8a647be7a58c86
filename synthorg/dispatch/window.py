"""The few ready tasks that have a message in the stream.

None of this is stored. After a restart every ready row counts as unpublished and goes out under
a new generation, and a claim that quotes an old one is told to drop its message.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, KeysView
from dataclasses import dataclass
from typing import Literal

from synthorg.dispatch.fair_queue import FairQueue
from synthorg.dispatch.fleet import WorkerGroup
from synthorg.dispatch.leases import Scope, bump
from synthorg.dispatch.rotation import key_of
from synthorg.tasks.names import Lane
from synthorg.tasks.record import TaskRecord

#: A message waits for a claim, is held by the worker that runs its task, or has been nak'd.
Phase = Literal["offered", "held", "backing_off"]


@dataclass(eq=False, slots=True)
class DispatchedTask:
    """A task's message, which went out on `lane` for `group`."""

    task: TaskRecord
    group: WorkerGroup
    lane: Lane
    generation: int
    phase: Phase = "offered"
    claim_by: float = math.inf


class Window:
    """`next_generation` must never repeat a number for a task, across restarts too.

    `on_room` is called with the queue of each message that stops counting against its limits.
    """

    def __init__(
        self,
        fair_queue: FairQueue,
        next_generation: Callable[[], int],
        on_room: Callable[[str], None],
    ) -> None:
        self._fair_queue = fair_queue
        self._next_generation = next_generation
        self._on_room = on_room
        self._messages: dict[str, DispatchedTask] = {}
        self._offered: dict[WorkerGroup, dict[str, DispatchedTask]] = {}
        self._backing_off: Counter[WorkerGroup] = Counter()
        #: The messages that await a claim, and their tasks' estimates of tokens.
        self.counts: Counter[Scope] = Counter()
        self.tokens: Counter[Scope] = Counter()

    def task_ids(self) -> KeysView[str]:
        return self._messages.keys()

    def get(self, task_id: str) -> DispatchedTask | None:
        return self._messages.get(task_id)

    def messages(self) -> list[DispatchedTask]:
        return list(self._messages.values())

    def offered(self, group: WorkerGroup) -> list[DispatchedTask]:
        """The group's messages that await a claim, oldest first."""
        return list(self._offered.get(group, {}).values())

    def count_offered(self, group: WorkerGroup) -> int:
        return len(self._offered.get(group, ()))

    def offer(self, task: TaskRecord, group: WorkerGroup, lane: Lane) -> DispatchedTask:
        message = DispatchedTask(task, group, lane, self._next_generation())
        self._messages[task.id] = message
        self._count(message, +1)
        return message

    def hold(self, message: DispatchedTask) -> None:
        """Its task is being started."""
        self._shift(message, "held")

    def unhold(self, message: DispatchedTask, task: TaskRecord) -> None:
        """The start was not committed after all, and `task` is as it was before."""
        if self._messages.get(task.id) is message:
            self._shift(message, "offered" if task.is_ready else "backing_off")
        elif task.is_ready and task.id not in self._messages:
            self._fair_queue.put_back([task])

    def apply_change(self, old: TaskRecord | None, new: TaskRecord | None) -> None:
        """Follow a committed change of a task that has a message."""
        task = new or old
        assert task is not None
        message = self._messages[task.id]
        if new is not None and new.is_ready:
            # A message that was nak'd for longer than the task now waits would come too late.
            hastened = old is not None and old.run_at != new.run_at
            alike = (key_of(message.task), message.task.seq) == (key_of(new), new.seq)
            if message.phase != "held" and alike and not hastened:
                self._count(message, -1)
                message.task, message.phase, message.claim_by = new, "offered", math.inf
                self._count(message, +1)
                return
            self._fair_queue.add([new])
        elif new is not None and new.status == "running":
            self._shift(message, "held")
            return
        elif new is not None and new.status == "retrying":
            same_wait = old is None or old.status != "retrying" or old.run_at == new.run_at
            if message.phase == "backing_off" and same_wait:
                return
        self._drop(message)

    def back_off(self, task_id: str) -> bool:
        """Say whether a failed task's message should be nak'd, and if so expect it back."""
        message = self._messages.get(task_id)
        if message is None:
            return False
        group = message.group
        if message.phase == "held" and self._backing_off[group] < max(8, 2 * group.slots):
            self._shift(message, "backing_off")
        return message.phase == "backing_off"

    def message_gone(self, task_id: str, generation: int | None) -> None:
        """A worker was told to ack this message. If its task is still ready, it needs another."""
        message = self._messages.get(task_id)
        if message is not None and message.generation == generation:
            self.withdraw([message])

    def withdraw(self, messages: Iterable[DispatchedTask]) -> None:
        """Disown these messages. Their tasks go back to their places in the fair queue."""
        for message in list(messages):
            self._drop(message)
            if message.phase == "offered":
                self._fair_queue.add([message.task])

    def _drop(self, message: DispatchedTask) -> None:
        del self._messages[message.task.id]
        self._count(message, -1)
        if message.phase == "offered":
            self._on_room(message.task.queue)

    def _shift(self, message: DispatchedTask, phase: Phase) -> None:
        if message.phase != phase:
            self._count(message, -1)
            message.phase, message.claim_by = phase, math.inf
            self._count(message, +1)

    def _count(self, message: DispatchedTask, change: int) -> None:
        task, group = message.task, message.group
        if message.phase == "backing_off":
            bump(self._backing_off, group, change)
        elif message.phase == "offered":
            for scope in (("queue", task.queue), ("tier", task.tier)):
                bump(self.counts, scope, change)
                bump(self.tokens, scope, change * task.tokens)
            if change > 0:
                self._offered.setdefault(group, {})[task.id] = message
            elif len(self._offered[group]) == 1:
                del self._offered[group]
            else:
                del self._offered[group][task.id]
