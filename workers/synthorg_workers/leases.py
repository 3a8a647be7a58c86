"""A worker process's leases, as its supervisor knows them."""

import tempfile

from synthorg.execution.prefetch import FLAGS_BYTES, StartFlags
from synthorg.tasks.protocol import Heartbeat, Transition
from synthorg_workers.ipc import LeaseUpdate


class ChildLeases:
    """Give `descriptor` to the process, which marks there the waiting tasks that it begins."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._file.truncate(FLAGS_BYTES)
        self.descriptor = self._file.fileno()
        self._flags = StartFlags(self.descriptor)
        #: The task of each lease.
        self.tasks: dict[str, str] = {}
        #: The token of its unanswered take, as a list.
        self.takes: list[str] = []
        self._take_cell: int | None = None
        self._revoked_takes: list[str] = []
        self._abandoned_takes: list[str] = []
        self._cells: dict[str, int] = {}
        self._new: list[str] = []
        self._watched: list[str] = []
        self._unreported: list[str] = []
        self._revoked: list[str] = []
        self._taken_back: dict[str, str] = {}

    def apply(self, update: LeaseUpdate) -> None:
        self.tasks.update({lease: task_id for task_id, lease in update.added})
        self._cells.update(update.ahead)
        self._new += [lease for lease, _ in update.ahead]
        self.takes, self._take_cell = [update.take] if update.take else [], update.take_cell
        for lease in update.ended:
            self.tasks.pop(lease, None)
            self._cells.pop(lease, None)

    def heartbeat(self, *, accepting: bool) -> Heartbeat:
        leases = [(task_id, lease) for lease, task_id in self.tasks.items()]
        unstarted = [self.tasks[lease] for lease in self._unstarted()]
        abandoned = self.takes if self.takes == self._abandoned_takes else []
        return Heartbeat(leases, accepting, self.takes, unstarted, abandoned)

    def tick(self, *, is_blocked: bool) -> bool:
        """Take back the tasks that wait in a blocked process. Say if the server should hear now.

        It should also hear that a task has begun, if that turns out to be a long one.
        """
        unstarted = set(self._unstarted())
        taken = [lease for lease in self._revoked if lease in unstarted]
        self._take_back(taken)
        has_begun = any(each in self._cells and each not in unstarted for each in self._watched)
        # The server takes each of these to be waiting, until a heartbeat says otherwise.
        self._watched = [*unstarted.union(self._new)]
        self._new = []
        self._revoked = self._unstarted() if is_blocked else []
        for lease in self._revoked:
            self._flags.revoke(self._cells[lease])
        return has_begun or bool(taken)

    def abandon_take(self) -> bool:
        """Give up the take whose answer a blocked process does not read. This needs two calls.

        Say if the server should hear now.
        """
        cell = self._take_cell
        if cell is None or self.takes == self._abandoned_takes:
            return False
        if self.takes != self._revoked_takes:
            self._revoked_takes = self.takes
            self._flags.revoke(cell)
        elif not self._flags.has_begun(cell):
            self._abandoned_takes = self.takes
        return self.takes == self._abandoned_takes

    def close(self) -> None:
        """The process has ended, so what has not begun never will."""
        self._take_back(self._unstarted())
        self._unreported = [
            each for each, cell in self._cells.items() if self._flags.has_ended(cell)
        ]
        self._cells.clear()
        self._take_cell = None
        self._flags.close()
        self._file.close()

    def hand_backs(self, worker_id: str) -> list[Transition]:
        """Return the claims to undo, until `forget` is told that the server has them."""
        return [
            Transition("queued", worker_id, lease, task_id, started=False)
            for lease, task_id in self._taken_back.items()
        ]

    def unreported(self, worker_id: str) -> list[Transition]:
        """After `close`: hand back the runs whose outcomes were lost. They did not crash it."""
        return [
            Transition("queued", worker_id, each, self.tasks[each]) for each in self._unreported
        ]

    def forget(self, hand_backs: list[Transition]) -> None:
        for each in hand_backs:
            self._taken_back.pop(each.lease, None)

    def _unstarted(self) -> list[str]:
        return [lease for lease, cell in self._cells.items() if not self._flags.has_begun(cell)]

    def _take_back(self, leases: list[str]) -> None:
        for lease in leases:
            self._taken_back[lease] = self.tasks.pop(lease)
            del self._cells[lease]
