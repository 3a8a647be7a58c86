"""The ready tasks that have no message and no worker yet.

The tasks stay in SQL. Memory holds one sub-queue for each combination that has any, a bounded
look-ahead into it, and for each group of workers a rotation over the sub-queues that it can run.
"""

import bisect
import math
from collections.abc import Callable, Iterable
from itertools import groupby, islice
from operator import attrgetter

from msgspec.structs import replace

from synthorg.dispatch.rotation import Rotation, SubQueue, SubQueueKey, key_of
from synthorg.tasks.record import TaskRecord

#: How many tasks are kept in memory, beyond the first of each sub-queue.
_LOOK_AHEAD = 50_000
_ROWS_PER_READ = 2000
_SUB_QUEUES_PER_READ = 200

_seq = attrgetter("seq")


def is_whole(task: TaskRecord) -> bool:
    """A task that has run before is kept without its error, which may be large."""
    return task.attempt == 0


class FairQueue:
    def __init__(self, look_ahead: int = _LOOK_AHEAD) -> None:
        self._look_ahead = look_ahead
        self._sub_queues: dict[SubQueueKey, SubQueue] = {}
        self._rotations: dict[Rotation, Callable[[SubQueueKey], bool]] = {}
        #: The sub-queues that someone can run and whose next task is only in SQL.
        self._unread: dict[SubQueue, None] = {}
        self._size = 0

    def add_rotation(self, can_run: Callable[[SubQueueKey], bool]) -> Rotation:
        rotation = Rotation()
        self._rotations[rotation] = can_run
        for sub_queue in self._sub_queues.values():
            if can_run(sub_queue.key):
                rotation.join(sub_queue, is_new=False)
                self._tidy(sub_queue)
        return rotation

    def remove_rotation(self, rotation: Rotation) -> None:
        del self._rotations[rotation]
        for sub_queue in self._sub_queues.values():
            if rotation in sub_queue.rotations:
                sub_queue.rotations.remove(rotation)
                if not sub_queue.rotations:
                    self._cut(sub_queue, 0)
                    self._unread.pop(sub_queue, None)

    def discover(self, key: SubQueueKey, after: float = 0) -> None:
        """Note that SQL may have ready tasks in this sub-queue, beyond the seq `after`."""
        sub_queue = self._sub_queues.get(key) or self._open(key, is_new=False)
        self._cut(sub_queue, bisect.bisect_right(sub_queue.tasks, after, key=_seq))
        sub_queue.known_to = min(sub_queue.known_to, after)
        self._tidy(sub_queue)

    def add(self, tasks: Iterable[TaskRecord]) -> None:
        for key, alike in groupby(tasks, key_of):
            sub_queue = self._sub_queues.get(key) or self._open(key, is_new=True)
            known, known_to = sub_queue.tasks, sub_queue.known_to
            before = len(known)
            for task in alike:
                if task.seq <= known_to:
                    kept = task if task.attempt == 0 else replace(task, error=None, progress=None)
                    if known and task.seq < known[-1].seq:
                        bisect.insort(known, kept, key=_seq)
                    else:
                        known.append(kept)
            self._size += len(known) - before
            if not sub_queue.rotations:
                self._cut(sub_queue, 0)
            elif (excess := self._size - self._look_ahead - len(self._sub_queues)) > 0:
                self._cut(sub_queue, max(1, before, len(known) - excess))
            self._tidy(sub_queue)

    def remove(self, tasks: Iterable[TaskRecord]) -> None:
        for key, alike in groupby(tasks, key_of):
            if (sub_queue := self._sub_queues.get(key)) and (known := sub_queue.tasks):
                first, last = known[0].seq, known[-1].seq
                for seq in [task.seq for task in alike if first <= task.seq <= last]:
                    index = bisect.bisect_left(known, seq, key=_seq)
                    if index < len(known) and known[index].seq == seq:
                        del known[index]
                        self._size -= 1
                self._tidy(sub_queue)

    def put_back(self, tasks: list[TaskRecord]) -> None:
        """Add tasks that were taken, and may have been added again since."""
        self.remove(tasks)
        self.add(tasks)

    def behind(self, task: TaskRecord) -> int:
        """How many tasks are known to go out before this one. There may be many more."""
        sub_queue = self._sub_queues.get(key_of(task))
        return bisect.bisect_left(sub_queue.tasks, task.seq, key=_seq) if sub_queue else 0

    def take(self, rotation: Rotation, sub_queue: SubQueue, count: int = 1) -> list[TaskRecord]:
        """Take the sub-queue's oldest tasks, which uses up its turn in the rotation."""
        rotation.served(sub_queue)
        taken = sub_queue.tasks[:count]
        del sub_queue.tasks[:count]
        self._size -= len(taken)
        self._tidy(sub_queue)
        return taken

    def to_read(self, first: SubQueue) -> tuple[list[SubQueue], int]:
        """Return `first` and others that have run out, and how many rows to read of each."""
        if first not in self._unread:
            return [], 0
        others = (each for each in self._unread if each is not first)
        rows = min(_ROWS_PER_READ, self._look_ahead) // len(self._unread)
        return [first, *islice(others, _SUB_QUEUES_PER_READ)], max(2, rows)

    def extend(self, sub_queue: SubQueue, tasks: list[TaskRecord], known_to: float) -> None:
        """Add the tasks that follow the look-ahead, as they were read from SQL."""
        if sub_queue.rotations:
            sub_queue.tasks += tasks
            sub_queue.known_to = known_to
            self._size += len(tasks)
            self._tidy(sub_queue)

    def _open(self, key: SubQueueKey, *, is_new: bool) -> SubQueue:
        sub_queue = self._sub_queues[key] = SubQueue(key, math.inf)
        for rotation, can_run in self._rotations.items():
            if can_run(key):
                rotation.join(sub_queue, is_new=is_new)
        return sub_queue

    def _cut(self, sub_queue: SubQueue, keep: int) -> None:
        """Shorten the look-ahead. What is cut off is read again when its turn comes."""
        if len(sub_queue.tasks) > keep:
            sub_queue.known_to = sub_queue.tasks[keep].seq - 1
            self._size -= len(sub_queue.tasks) - keep
            del sub_queue.tasks[keep:]

    def _tidy(self, sub_queue: SubQueue) -> None:
        """Keep `_unread` true, and close a sub-queue that has nothing left."""
        if sub_queue.tasks:
            self._unread.pop(sub_queue, None)
        elif sub_queue.known_to == math.inf:
            self._unread.pop(sub_queue, None)
            del self._sub_queues[sub_queue.key]
            for rotation in sub_queue.rotations:
                rotation.leave(sub_queue)
            sub_queue.rotations = []
        elif sub_queue.rotations:
            self._unread[sub_queue] = None
