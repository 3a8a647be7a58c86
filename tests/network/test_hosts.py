"""Workers on other hosts, and what happens when they are cut off. It needs root."""

import contextlib
import socket

import psutil
import pytest

from tests.network.hosts import network
from tests.support.broker import NatsServer, free_port
from tests.support.system import FINAL, System
from tests.support.waiting import until

LEASE = 1.5
TOKENS = [{"token": "for-admins", "role": "admin"}, {"token": "for-workers", "role": "worker"}]


class Site:
    """A server on the first host, and a worker on each of the others."""

    def __init__(self, system, hosts, **more):
        self.system, self.hub = system, hosts[0]
        # No proxy of the machine's can be reached from here.
        system.env = {k: v for k, v in system.env.items() if not k.lower().endswith("_proxy")}
        settings = {"auth": {"tokens": TOKENS}} | more.pop("settings", {})
        self.server = server = system.server(
            "--host", "0.0.0.0", lease=LEASE, settings=settings, token="for-admins", **more
        )
        self.workers = {}
        for host in hosts[1:]:
            with host.inside():
                self.workers[host] = system.worker(
                    server,
                    *("--concurrency", 4),
                    url=f"http://{self.hub.address}:{server.port}",
                    env={"SYNTHORG_TOKEN": "for-workers"},
                    wait=False,
                )
        self.api_port = server.port
        self.nats_port = int(server.get("/connection")["nats_url"].rpartition(":")[2])
        self.until_all_work()

    def until_all_work(self):
        def all_work():
            pids = {pid for worker in self.workers.values() for pid in worker.pids(self.server)}
            ids = self.server.submit_all([{"name": "nap", "args": [0.1]}] * 8)
            return len(pids) == len(self.workers) and set(map(self.server.result, ids)) == pids

        until(all_work, 60)

    def start_run(self, gate):
        """Return a task that runs until the gate opens, and the host that it runs on."""
        task_id = self.server.submit("wait_async", gate)
        pid = self.system.started(task_id)["pid"]
        return task_id, next(h for h, w in self.workers.items() if pid in w.pids(self.server))

    @contextlib.contextmanager
    def cut(self, host, *ports):
        """The others must get all new work done meanwhile, and it must work again afterwards."""
        with host.cut_off(*ports):
            for port in ports:
                with host.inside(), pytest.raises((TimeoutError, PermissionError)):
                    socket.create_connection((self.hub.address, port), timeout=0.1)
            # The first of them makes the cut last for more than two leases.
            naps = [2.2 * LEASE, *[0] * 10]
            ids = self.server.submit_all({"name": "nap", "args": [each]} for each in naps)
            yield lambda: [self.server.result(each) for each in ids]
        self.until_all_work()
        for each in ids:
            assert len(self.system.notes(each, "start")) == 1
            assert self.outcomes(each) == ["completed"]

    def outcomes(self, task_id):
        return [each for each in self.server.history(task_id) if each in (*FINAL, "retrying")]


@pytest.fixture(scope="module")
def hosts():
    with network(3) as made, made[0].inside():
        yield made


@pytest.fixture(scope="module")
def site(hosts, tmp_path_factory):
    with System(tmp_path_factory.mktemp("site")) as system:
        yield Site(system, hosts)


def peers(pid, port):
    connections = psutil.Process(pid).net_connections()
    return {
        each.raddr.ip.removeprefix("::ffff:")
        for each in connections
        if each.raddr and each.laddr.port == port
    }


def test_workers_find_the_embedded_broker_through_the_api(site):
    elsewhere = {host.address for host in site.workers}
    assert peers(site.server.broker_pid(), site.nats_port) == elsewhere | {"127.0.0.1"}


def test_workers_find_another_broker_and_its_token_through_the_api(hosts, system):
    port = free_port()
    # This `listen` replaces the one for loopback.
    config = f'listen: "0.0.0.0:{port}"\nauthorization {{ token: "for-the-broker" }}'
    with NatsServer(system.folder / "broker", config, port) as broker:
        login = {"communication": {"message_bus": {"nats": {"token": "for-the-broker"}}}}
        Site(system, hosts[:2], nats_url=f"nats://{hosts[0].address}:{port}", settings=login)
        assert peers(broker.process.pid, port) == {hosts[0].address, hosts[1].address}


def test_cut_off_from_nats_a_run_keeps_its_lease_and_reports(site):
    task_id, host = site.start_run("nats")
    with site.cut(host, site.nats_port) as wait_out:
        wait_out()
        site.system.open_gate("nats")
        assert site.server.result(task_id) == 1
    assert site.outcomes(task_id) == ["completed"]
    assert len(site.system.notes(task_id, "start")) == 1


def test_cut_off_from_the_api_a_run_keeps_its_lease_and_reports_later(site):
    task_id, host = site.start_run("api")
    with site.cut(host, site.api_port) as wait_out:
        site.system.open_gate("api")
        until(lambda: site.system.notes(task_id, "end"))
        wait_out()
        assert site.server.task(task_id)["status"] == "running"
    assert site.server.result(task_id) == 1
    assert site.outcomes(task_id) == ["completed"]
    assert len(site.system.notes(task_id, "start")) == 1


def test_cut_off_from_both_a_run_gives_way_to_its_successor(site):
    task_id, host = site.start_run("both")
    with site.cut(host, site.api_port, site.nats_port) as wait_out:
        site.system.started(task_id, attempt=2)
        site.system.open_gate("both")
        # Both runs reach their end, and each has a result to report.
        until(lambda: len(site.system.notes(task_id, "end")) == 2)
        wait_out()
    until(
        lambda: f"task_id={task_id}" in site.workers[host].log, what="the stale outcome's refusal"
    )
    assert site.server.result(task_id) == 2
    assert site.outcomes(task_id) == ["retrying", "completed"]
