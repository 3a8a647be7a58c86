"""One chaos run: the load and the faults keep pace with each other, then all must settle."""

import math
import threading
import time
from dataclasses import dataclass

from tests.chaos import faults
from tests.chaos.evidence import gather
from tests.chaos.producer import Producer
from tests.chaos.rig import ClusterRig, Rig
from tests.support.waiting import until

_LONGEST_BACKLOG = 2000
#: How far the load may get ahead of the faults that have begun, counted in faults.
_LEAD = 3


@dataclass
class Options:
    seed: int = 1
    tasks: int = 5000
    faults: int = 24
    cluster: bool = False
    sabotage: str | None = None
    only: list[str] | None = None
    lease: float = 2.0
    #: After this long with no task finished, those that are left count as lost.
    patience: float = 90.0
    #: How many processes each supervisor has.
    processes: tuple[int, ...] = (2, 1)


class Stalled(Exception):
    pass


def run(folder, options):
    """Return the evidence, for `checks.violations`."""
    planned, began = faults.plan(options), time.time()
    with (ClusterRig if options.cluster else Rig)(folder, options) as rig:
        producer = Producer(rig, options.seed)
        producer.start_schedules()
        try:
            _Storm(rig, producer, planned, began).blow()
            _settle(rig, producer)
        except Stalled:
            producer.stop_schedules()
        counts = producer.counts()
        rig.shut_down()
        struck = [fault for fault in planned if fault.ended]
        return gather(rig, producer.ledger, struck, counts, time.time() - began)


class _Storm:
    def __init__(self, rig, producer, planned, began):
        self._rig = rig
        self._producer = producer
        self._planned = planned
        self._began = began
        self._share = rig.options.tasks / (len(planned) + 1)
        self._over = threading.Event()

    def blow(self):
        targets = {fault.target for fault in self._planned}
        threads = [threading.Thread(target=self._strike, args=(each,)) for each in targets]
        for thread in threads:
            thread.start()
        try:
            self._load()
            for thread in threads:
                thread.join()
        finally:
            self._over.set()
            for thread in threads:
                thread.join()

    def _load(self):
        options, accepted = self._rig.options, self._producer.ledger.accepted
        # At most one fault's share of the tasks in half a lease.
        rate = self._share / (options.lease / 2)
        batch = min(200, math.ceil(rate / 5))
        while len(accepted) < options.tasks and not self._over.is_set():
            next_at = time.monotonic() + batch / rate
            waiting = (fault.number for fault in self._planned if not fault.began)
            if len(accepted) < (next(waiting, math.inf) + _LEAD) * self._share:
                _wait_for_backlog(self._producer, _LONGEST_BACKLOG, options.patience)
                self._producer.produce(min(batch, options.tasks - len(accepted)))
            time.sleep(max(0, next_at - time.monotonic()))

    def _strike(self, target):
        accepted = self._producer.ledger.accepted
        for fault in (each for each in self._planned if each.target == target):
            while len(accepted) < (fault.number + 0.5) * self._share and not self._over.is_set():
                time.sleep(0.02)
            if self._over.is_set():
                return
            clock = f"{time.strftime('%X')} {time.time() - self._began:6.1f} s"
            print(f"{clock} {len(accepted):7} accepted  {fault.kind}", flush=True)
            try:
                fault.strike(self._rig, self._producer)
            except Exception as error:
                self._rig.mishaps.append(f"fault {fault.number}, {fault.kind}: {error!r}")
                self._over.set()


def _settle(rig, producer):
    producer.stop_schedules()
    _wait_for_backlog(producer, 0, rig.options.patience)
    producer.replay(20)
    # A worker that announces itself brings back the schedule that its app declares.
    producer.stop_schedules()
    # Dependants are revived by a pass that follows the replay, and leave no mark until then.
    due = "SELECT 1 FROM dependencies WHERE due = 1 LIMIT 1"
    until(lambda: not rig.query(due), rig.options.patience, "dependants to be revived")
    _wait_for_backlog(producer, 0, rig.options.patience)


def _wait_for_backlog(producer, most, patience):
    fewest, since = math.inf, time.monotonic()
    while (left := producer.unfinished()) > most:
        if left < fewest:
            fewest, since = left, time.monotonic()
        if time.monotonic() - since > patience:
            raise Stalled
        time.sleep(0.1)
