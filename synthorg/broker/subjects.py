"""The task queue's stream, subjects and consumers, under a deployment's prefix."""

import re

from synthorg.tasks.names import Lane

#: Marks the server's own messages on the dead subject.
ORIGIN_HEADER = "SynthOrg-Origin"

DEAD_CONSUMER = "dead"
INCOMING_CONSUMER = "incoming"


class Subjects:
    def __init__(self, prefix: str) -> None:
        root = prefix.lower()
        self.stream = f"{prefix}_TASKS"
        self.incoming = f"{root}.tasks.incoming"
        #: An empty message here asks every worker for a heartbeat now, as its answer has changed.
        self.heartbeat_request = f"{root}.workers.roll_call"
        self._root = root

    def ready(self, lane: Lane, task_id: str) -> str:
        return f"{self._root}.tasks.ready.{lane[0]}.{lane[1]}.{task_id}"

    @property
    def all_ready(self) -> str:
        return f"{self._root}.tasks.ready.>"

    def dead(self, task_id: str) -> str:
        return f"{self._root}.tasks.dead.{task_id}"

    def result(self, task_id: str) -> str:
        return f"{self._root}.results.{task_id}"

    def heartbeat(self, worker_id: str) -> str:
        return f"{self._root}.workers.heartbeat.{worker_id}"


def lane_consumer(lane: Lane) -> str:
    # The broker makes a folder of this name, and some file systems ignore case.
    return re.sub("[A-Z]", lambda match: f"={match[0].lower()}", f"ready@{lane[0]}@{lane[1]}")
