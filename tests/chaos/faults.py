"""The faults. Each puts right what it broke, as an operator or a service manager would.

Those with one target follow each other. Those with different targets overlap.
"""

import contextlib
import random
import shutil
import time
from dataclasses import dataclass, field
from signal import SIGCONT, SIGKILL, SIGSTOP, SIGTERM

import psutil

from tests.chaos.rig import APP, send
from tests.support.system import FINAL, alive
from tests.support.waiting import until

#: For each name: its function, its target, and whether it is for a cluster, one server or both.
KINDS = {}


@dataclass
class Fault:
    number: int
    kind: str
    random: random.Random
    began: float = 0.0
    ended: float = 0.0
    #: The worker processes that it killed, froze or left without heartbeats.
    victims: set = field(default_factory=set)

    @property
    def target(self):
        return KINDS[self.kind][1]

    def strike(self, rig, producer):
        self.began = time.time()
        KINDS[self.kind][0](self, rig, producer)
        self.ended = time.time()

    def linger(self, rig):
        """An outage lasts from a moment to well over a lease."""
        time.sleep(self.random.uniform(0.1, 1.6) * rig.options.lease)


def kinds_for(cluster):
    return [name for name, (_, _, where) in KINDS.items() if where in (None, cluster)]


def plan(options):
    """Deal the kinds out like cards, so that even a short run has each of them."""
    dealer, deck = random.Random(f"faults {options.seed}"), []
    kinds = options.only or kinds_for(options.cluster)
    while len(deck) < options.faults:
        deck += dealer.sample(kinds, len(kinds))
    return [
        Fault(number, kind, random.Random(dealer.random()))
        for number, kind in enumerate(deck[: options.faults])
    ]


def _fault(target, cluster=None):
    def register(function):
        KINDS[function.__name__] = (function, target, cluster)
        return function

    return register


@contextlib.contextmanager
def _frozen(processes):
    send(processes, SIGSTOP)
    try:
        yield
    finally:
        send(processes, SIGCONT)


def _children(command, marker):
    """Return the children that have this in their command line, as of now."""
    try:
        children = psutil.Process(command.pid).children()
        found = [each for each in children if marker in " ".join(each.cmdline())]
    except psutil.NoSuchProcess:
        return []
    return sorted(found, key=lambda process: process.pid)


def _worker_processes(worker):
    return until(lambda: _children(worker, "synthorg_workers.process"), 120)


def _restart_worker(fault, rig, number):
    rig.end(worker := _some_worker(fault, rig), number)
    # A supervisor rightly gives up if its first process dies before the app has loaded.
    loaded = f"running {APP}"
    before = worker.log.count(loaded)
    worker.start()
    until(lambda: worker.log.count(loaded) > before, 120)


def _some_worker(fault, rig):
    worker = fault.random.choice(rig.workers)
    fault.victims = {process.pid for process in _worker_processes(worker)}
    return worker


def _some_process(fault, rig):
    process = fault.random.choice(_worker_processes(fault.random.choice(rig.workers)))
    fault.victims = {process.pid}
    return process


def _host_of(command):
    return [psutil.Process(command.pid), *command.family()]


@_fault("workers")
def kill_process(fault, rig, producer):
    send([_some_process(fault, rig)], SIGKILL)


@_fault("workers")
def freeze_process(fault, rig, producer):
    with _frozen([_some_process(fault, rig)]):
        fault.linger(rig)


@_fault("workers")
def kill_supervisor(fault, rig, producer):
    _restart_worker(fault, rig, SIGKILL)


@_fault("workers")
def stop_supervisor(fault, rig, producer):
    _restart_worker(fault, rig, SIGTERM)


@_fault("workers")
def freeze_supervisor(fault, rig, producer):
    with _frozen([psutil.Process(_some_worker(fault, rig).pid)]):
        fault.linger(rig)


@_fault("workers")
def freeze_host(fault, rig, producer):
    """Freeze a whole worker past its leases, and let an old run end while its successor runs."""
    task = producer.extra("hostage")
    (folder := rig.folder / "hostages" / task["id"]).mkdir()
    producer.submit([task])

    def holders():
        return sorted(tuple(map(int, each.name.split("-")[1:])) for each in folder.glob("held-*"))

    def current_holder():
        for attempt, pid in holders()[-1:]:
            for worker in rig.workers:
                if pid in {process.pid for process in worker.family()}:
                    return attempt, worker
        return None

    def is_judged():
        status = rig.call("GET", f"/tasks/{task['id']}").json()["status"]
        return status in FINAL or f"task_id={task['id']}" in worker.log

    try:
        attempt, worker = until(current_holder, rig.options.patience, "a hostage to start")
        fault.victims = {process.pid for process in worker.family()}
        with _frozen(_host_of(worker)):
            until(lambda: holders()[-1][0] > attempt, rig.options.patience, "a successor")
            (folder / f"free-{attempt}").touch()
        until(is_judged, rig.options.patience, "an answer to the stale outcome")
    finally:
        (folder / "free-all").touch()


def _restart_server(fault, rig, server, number):
    rig.end(server, number)
    fault.linger(rig)
    server.start(wait=False)
    # It may have to wait for a broker or a database that is down too.
    until(server.is_ready, 180, f"{server.log_path.stem} to be ready")


@_fault("servers")
def kill_server(fault, rig, producer):
    _restart_server(fault, rig, rig.writer(), SIGKILL)


@_fault("servers")
def stop_server(fault, rig, producer):
    _restart_server(fault, rig, rig.writer(), SIGTERM)


@_fault("servers")
def freeze_server(fault, rig, producer):
    with _frozen([psutil.Process(rig.writer().pid)]):
        fault.linger(rig)


@_fault("servers", cluster=True)
def freeze_writer_until_deposed(fault, rig, producer):
    writer = rig.writer()
    with _frozen([psutil.Process(writer.pid)]):
        rig.writer()
        fault.linger(rig)


@_fault("servers", cluster=True)
def kill_standby(fault, rig, producer):
    writer = rig.writer()
    standby = next(server for server in rig.servers if server is not writer)
    _restart_server(fault, rig, standby, SIGKILL)


def _embedded_broker(rig):
    """Find the broker of a server that is up. One that is starting would rightly give up."""

    def find():
        found = _children(rig.servers[0], "nats-server")
        rig.call("GET", "/stats")
        return [process for process in found if alive(process.pid)]

    return until(find, 180)


@_fault("brokers", cluster=False)
def kill_broker(fault, rig, producer):
    send(_embedded_broker(rig), SIGKILL)


@_fault("brokers", cluster=False)
def freeze_broker(fault, rig, producer):
    with _frozen(_embedded_broker(rig)):
        fault.linger(rig)


@_fault("brokers", cluster=False)
def wipe_broker(fault, rig, producer):
    with _frozen(broker := _embedded_broker(rig)):
        # So that there is always a message to lose.
        producer.submit([producer.extra("work") for _ in range(5)])
        if alive(broker[0].pid):
            shutil.rmtree(rig.servers[0].data_dir / "nats", ignore_errors=True)
        send(broker, SIGKILL)


@_fault("brokers", cluster=True)
def kill_stream_leader(fault, rig, producer):
    (node := rig.stream_leader()).kill()
    fault.linger(rig)
    node.start()


@_fault("brokers", cluster=True)
def freeze_stream_leader(fault, rig, producer):
    with _frozen([psutil.Process(rig.stream_leader().process.pid)]):
        for _ in range(4):
            fault.linger(rig)


@_fault("brokers", cluster=True)
def wipe_cluster(fault, rig, producer):
    rig.stream_leader()
    for node in rig.nodes.values():
        node.kill()
        node.wipe()
    for node in rig.nodes.values():
        node.start()


def _restart_database(fault, rig, *, crash):
    rig.database.stop(crash=crash)
    fault.linger(rig)
    rig.database.start()


@_fault("database", cluster=True)
def restart_database(fault, rig, producer):
    _restart_database(fault, rig, crash=False)


@_fault("database", cluster=True)
def crash_database(fault, rig, producer):
    _restart_database(fault, rig, crash=True)
