"""When a run that was told to stop counts as stuck, and when it is given up."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StuckRule:
    """A stuck run is given up at once if that costs nothing else, and otherwise after the grace.

    A worker gives one up by replacing its process, and single-process mode by leaving it behind.
    """

    grace: float

    def stuck_at(self, stopped_at: float) -> float:
        return stopped_at + min(2.0, self.grace / 4)

    def give_up_at(self, stopped_at: float, *, is_costly: bool) -> float:
        return stopped_at + max(1.0, self.grace) if is_costly else self.stuck_at(stopped_at)
