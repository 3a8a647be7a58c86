"""When each maintenance job is next due."""

import math
from typing import Literal, get_args

MaintenanceJob = Literal["handlers", "dependencies", "time", "schedules", "prune"]


class JobTimers:
    """At first, every job is due."""

    def __init__(self) -> None:
        self._due: dict[MaintenanceJob, float] = dict.fromkeys(get_args(MaintenanceJob), -math.inf)

    def wake(self, job: MaintenanceJob, at: float = -math.inf) -> None:
        """Have a job run at this time at the latest, and by default at once."""
        self._due[job] = min(self._due[job], at)

    def take(self, job: MaintenanceJob, now: float) -> bool:
        """Say whether a job is due. If so, it is not due again until it is woken."""
        if self._due[job] > now:
            return False
        self._due[job] = math.inf
        return True

    def next_at(self, job: MaintenanceJob | None = None) -> float:
        """When this job, or else the first of all, is due."""
        return min(self._due.values()) if job is None else self._due[job]
