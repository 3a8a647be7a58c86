"""The three accounts of a run: the client's ledger, the handlers' journal and the store."""

import json
import math
from dataclasses import dataclass, field

from tests.chaos.producer import Ledger


@dataclass(slots=True)
class Event:
    id: int
    at: float
    type: str
    status: str
    attempt: int
    version: int
    worker_id: str | None
    detail: dict


@dataclass(slots=True)
class Run:
    """A call of a handler, as its journal has it. One that was killed has no end."""

    name: str
    attempt: int
    pids: list
    needs: list
    began: float
    ended: float = math.inf
    #: The steps whose functions it called, and what `step` returned to it for each name.
    paid: list = field(default_factory=list)
    stepped: dict = field(default_factory=dict)


@dataclass(slots=True)
class Lease:
    """From a `started` event to the event that took the task out of `running`."""

    start: Event
    end: Event | None = None
    runs: list = field(default_factory=list)

    @property
    def pid(self):
        return int(self.start.worker_id.split("-")[-2])

    @property
    def error(self):
        if self.undone_for == "lease_expired":
            return "LeaseExpired"
        return self.end and self.end.detail.get("error", {}).get("type")

    @property
    def undone_for(self):
        """Why its claim was undone, if it was."""
        return self.end and self.end.detail.get("cause")


@dataclass(slots=True)
class Task:
    id: str
    status: str
    reason: str | None
    queue: str
    tier: str
    max_attempts: int
    metadata: dict
    result: str | None
    letters: int = 0
    steps: dict = field(default_factory=dict)
    events: list = field(default_factory=list)
    leases: list = field(default_factory=list)
    #: Runs that no lease in the history accounts for.
    strays: list = field(default_factory=list)

    def of_type(self, *types):
        return [event for event in self.events if event.type in types]


@dataclass
class Evidence:
    ledger: Ledger
    tasks: dict
    #: The ids that handlers ran under, and that the store does not have.
    unknown: list
    #: What `/stats` said at the end.
    counts: dict
    faults: list
    mishaps: list
    lease_seconds: float
    seconds: float


def gather(rig, ledger, faults, counts, seconds):
    tasks, unknown = _read_store(rig.query), []
    for task_id, run in _read_journal(rig.folder / "journal"):
        if (task := tasks.get(task_id)) is None:
            unknown.append(task_id)
            continue
        # A replay counts attempts from 1 again, so the latest lease that fits is the one.
        fitting = [
            lease
            for lease in task.leases
            if lease.start.attempt == run.attempt
            and lease.pid in run.pids
            and lease.start.at <= run.began
        ]
        (fitting[-1].runs if fitting else task.strays).append(run)
    return Evidence(ledger, tasks, unknown, counts, faults, rig.mishaps, rig.options.lease, seconds)


def _read_store(query):
    """Straight from the tables: the API gives a history for one task at a time."""
    by_seq = {
        seq: Task(*plain, json.loads(metadata) or {}, result and json.loads(result))
        for seq, *plain, metadata, result in query(
            "SELECT seq, id, status, reason, queue, tier, max_attempts, metadata, result "
            "FROM tasks JOIN task_inputs USING (seq) LEFT JOIN task_results USING (seq)"
        )
    }
    for (seq,) in query("SELECT task_seq FROM dead_letters WHERE task_seq IS NOT NULL"):
        by_seq[seq].letters += 1
    for seq, name, result in query("SELECT task_seq, name, result FROM steps"):
        by_seq[seq].steps[name] = json.loads(result)
    for seq, event in _read_events(query):
        task = by_seq[seq]
        task.events.append(event)
        if event.type == "started":
            task.leases.append(Lease(event))
        elif event.status != "running" and task.leases and task.leases[-1].end is None:
            task.leases[-1].end = event
    return {task.id: task for task in by_seq.values()}


def _read_events(query):
    """One row may stand for the same event of many tasks."""
    for seq, seqs, first_id, *plain, detail in query(
        "SELECT task_seq, task_seqs, id, at, type, status, attempt, version, worker_id, detail "
        "FROM events ORDER BY id"
    ):
        for event_id, each in enumerate(json.loads(seqs) if seqs else [seq], first_id):
            yield each, Event(event_id, *plain, json.loads(detail) if detail else {})


def _read_journal(folder):
    runs = {}
    for path in folder.iterdir():
        # A kill can cut the last line short.
        for line in map(json.loads, path.read_text().split("\n")[:-1]):
            name, what = line["run"], line["what"]
            if what == "start":
                run = Run(name, line["attempt"], line["pids"], line["needs"], line["at"])
                runs[name] = (line["task"], run)
            elif what == "end":
                runs[name][1].ended = line["at"]
            elif what == "paid":
                runs[name][1].paid.append(line["name"])
            else:
                runs[name][1].stepped[line["name"]] = line["value"]
    return runs.values()
