"""Rate and memory as the store grows, over a long run, and at rest."""

import os
import signal
import time

import psutil

from benchmarks.harness import (
    APP,
    Size,
    bulk_rate,
    cpu_share,
    deployment,
    fill,
    interleave,
    megabytes,
    show,
    wait_completed,
)
from tests.support.system import Server


def _drain_rate(server: Server, count: int) -> float:
    """Let the paused backlog run until `count` more tasks have completed."""
    done, began = server.counts().get("completed", 0), time.perf_counter()
    server.call("POST", "/queues/default/resume")
    done = wait_completed(server, done + count) - done
    seconds = time.perf_counter() - began
    server.call("POST", "/queues/default/pause")
    return done / seconds


def backlog(size: Size) -> None:
    """A backlog of a million against 100,000, and a million finished tasks against none."""
    few, many = size(100_000), size(1_000_000)
    with deployment() as small, deployment() as large:
        servers = {f"a backlog of {few:,}": small, f"a backlog of {many:,}": large}
        for server, count in ((small, few), (large, many)):
            server.call("POST", "/queues/default/pause")
            fill(server, count)
        step = few // (size.rounds + 2)
        cases = {name: lambda s=server: _drain_rate(s, step) for name, server in servers.items()}
        show("Draining (tasks/s)", interleave(cases, size.rounds), next(iter(servers)))
        memory = {name: [megabytes(server.pid)] for name, server in servers.items()}
        show("The server's memory (MB)", memory, next(iter(servers)))

        large.call("POST", "/queues/default/resume")
        wait_completed(large, many)
        memory = {"none finished": [], f"{many:,} finished": []}

        def rate(server: Server, name: str) -> float:
            found = bulk_rate(server, size(50_000))
            memory[name].append(megabytes(server.pid))
            return found

        def fresh() -> float:
            with deployment() as server:
                return rate(server, "none finished")

        full = f"{many:,} finished"
        cases = {"none finished": fresh, full: lambda: rate(large, full)}
        show("Bulk (tasks/s)", interleave(cases, size.rounds), "none finished")
        show("The server's memory (MB)", memory, "none finished")


def soak(size: Size) -> None:
    """500,000 tasks, of which 2% fail once or for good, with the broker killed every 50,000."""
    part, marks = size(50_000), []

    def fields(n: int) -> dict:
        return {"name": "fail", "args": [1 + n // 50 % 2]} if n % 50 == 0 else {}

    with deployment(settings={"log": {"level": "error"}}) as server:
        worker = server.system.commands[-1]
        pids = {"server": server.pid, "supervisor": worker.pid, "worker": worker.pids(server)[0]}
        for _ in range(10):
            fill(server, part // 2, fields)
            os.kill(server.broker_pid(), signal.SIGKILL)
            fill(server, part // 2, fields)
            counts = server.drained(600)
            marks.append(
                {
                    name: (megabytes(pid), psutil.Process(pid).num_fds())
                    for name, pid in (pids | {"broker": server.broker_pid()}).items()
                }
            )
    print(f"\nA long run: {counts}\n{'':12}{'MB at half':>12}{'at the end':>12}{'descriptors':>14}")
    for name, (last, descriptors) in marks[-1].items():
        half, before = marks[4][name]
        print(
            f"{name:12}{half:12.1f}{last:12.1f}{before:8} to {descriptors}  {last / half - 1:+.1%}"
        )


def idle(_size: Size) -> None:
    """Memory and CPU of each process with nothing to do."""
    with deployment(workers=0) as server:
        worker = server.system.worker(server, app=APP)
        server.result(server.submit("noop_def", 1))
        pids = {"worker": worker.pids(server)[0], "supervisor": worker.pid}
        print(f"\nAt rest\n{'':12}{'MB':>8}{'% of a core':>14}")
        for name, pid in (pids | {"server": server.pid, "broker": server.broker_pid()}).items():
            print(f"{name:12}{megabytes(pid):8.1f}{100 * cpu_share(pid, 10):14.1f}")
