"""The client of a chaos run. It writes down all that a server has promised it."""

import itertools
import random
import time
from collections import Counter, deque
from dataclasses import dataclass, field

from tests.chaos.workload import SCHEDULES, submissions
from tests.support.system import FINAL


@dataclass
class Ledger:
    #: Each submission that got a 2xx, by its task's id.
    accepted: dict = field(default_factory=dict)
    #: Whether a request to cancel the task got a 2xx, by its id.
    cancels: dict = field(default_factory=dict)
    #: How many of a task's dead letters were to be replayed, and how many of those got a 2xx.
    replays_asked: Counter = field(default_factory=Counter)
    replays_granted: Counter = field(default_factory=Counter)
    #: The results that were read while the faults went on.
    results_seen: dict = field(default_factory=dict)
    #: When the schedules were known to exist, and when the first request to delete one went out.
    scheduled_from: float = 0.0
    scheduled_until: float = 0.0


class Producer:
    def __init__(self, rig, seed):
        self.ledger = Ledger()
        self._rig = rig
        self._groups = submissions(random.Random(f"tasks {seed}"))
        self._random = random.Random(f"meddling {seed}")
        self._recent = deque(maxlen=5)
        self._extra = itertools.count()

    def submit(self, tasks):
        response = self._rig.call("POST", "/tasks/batch", {"tasks": tasks})
        assert response.is_success, response.text
        ids = response.json()["ids"]
        self.ledger.accepted.update(zip(ids, tasks, strict=True))
        return ids

    def extra(self, name):
        """Make an urgent task, for a fault that must have one at hand."""
        task_id = f"extra{next(self._extra)}"
        return {"id": task_id, "name": name, "priority": "critical", "max_attempts": 20}

    def produce(self, count):
        """Submit about so many tasks, then cancel, replay and read some."""
        # Two slow ones, so that faults find runs under way even when the load is light.
        slow = {"name": "work", "kwargs": {"seconds": 0.4}, "max_attempts": 20}
        first = len(self.ledger.accepted)
        tasks = [{"id": f"slow{first + n}", **slow} for n in range(2 if count > 2 else 0)]
        while len(tasks) < count:
            tasks += next(self._groups)
        ids = self.submit(tasks)
        if self._random.random() < 0.1 and self.submit(tasks) != ids:
            self._rig.mishaps.append(f"a repeat of the batch with {ids[0]} gave other ids")
        self._recent.append(ids)
        self._cancel(self._random.choice(self._random.choice(self._recent)))
        self.replay(1 + count // 50)
        outcomes = self._rig.call("POST", "/tasks/outcomes", {"ids": self._recent[0]})
        for each in outcomes.json()["items"]:
            if each["status"] == "completed":
                self.ledger.results_seen.setdefault(each["id"], each["result"])
            elif each["status"] is None:
                self._rig.mishaps.append(f"a server denied the accepted task {each['id']}")

    def _cancel(self, task_id):
        granted = self._rig.call("POST", f"/tasks/{task_id}/cancel").is_success
        self.ledger.cancels[task_id] = granted or self.ledger.cancels.get(task_id, False)

    def replay(self, most):
        wanted = {"name": "broken", "reason": "permanent_error", "limit": min(most, 1000)}
        for letter in self._rig.call("GET", "/dead-letters", **wanted).json()["items"]:
            task_id = letter["task_id"]
            (self._rig.folder / "mended" / task_id).touch()
            self.ledger.replays_asked[task_id] += 1
            response = self._rig.call("POST", f"/dead-letters/{letter['id']}/replay")
            self.ledger.replays_granted[task_id] += response.is_success

    def start_schedules(self):
        spec = {"task": {"name": "tick"}, "every": SCHEDULES["put"], "catch_up": "all"}
        self._rig.call("PUT", "/schedules/put", spec).raise_for_status()
        self.ledger.scheduled_from = time.time()

    def stop_schedules(self):
        self.ledger.scheduled_until = self.ledger.scheduled_until or time.time()
        for name in SCHEDULES:
            self._rig.call("DELETE", f"/schedules/{name}")

    def counts(self):
        return self._rig.call("GET", "/stats").json()["tasks"]

    def unfinished(self):
        return sum(count for status, count in self.counts().items() if status not in FINAL)
