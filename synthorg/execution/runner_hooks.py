"""What a runner asks of, and tells, the process that it runs in."""

import math
from typing import Any

from msgspec import Struct

from synthorg.execution.executor import Run
from synthorg.execution.outcomes import Outcome
from synthorg.tasks.protocol import Answer


class LeaseChanges(Struct):
    """What must be known outside a process before it goes on."""

    #: Task ids with leases that are held or about to be claimed, and leases that are over.
    added: list[tuple[str, str]] = []
    ended: list[str] = []
    #: The token of the take that is unanswered from now on, if one is.
    take: str | None = None
    #: The leases that wait for a slot, each with its cell of the start flags.
    ahead: list[tuple[str, int]] = []
    #: The cell that stands for the unanswered take, if that asks for tasks ahead.
    take_cell: int | None = None


class RunnerHooks:
    """What surrounds a runner: where its messages come from, and who watches its leases."""

    def acknowledge(self, message: Any, answer: Answer) -> None:
        """Ack or nak a message, as the engine has said."""

    def changed(self) -> None:
        """There may be room for a message, a run must stop, or the last lease has ended."""

    def tasks_left(self) -> float:
        """How many more runs it may ever start. It is 0 while it takes no work."""
        return math.inf

    def reserved_slots(self) -> int:
        """How many of its slots it must leave unused."""
        return 0

    def leases_changed(self, changes: LeaseChanges) -> None: ...

    def deadline(self, lease: str, seconds: float | None) -> None:
        """A run must end within so many seconds, or has ended. It is called from any thread."""

    def concluded(self, run: Run, outcome: Outcome) -> None:
        """A run has ended, and its outcome is about to be sent."""
