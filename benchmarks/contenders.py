"""SynthOrg and its peers, each started afresh for one measurement."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks.harness import FOLDER, Tuning, deployment, produce
from tests.support.broker import free_port
from tests.support.postgres import PostgresServer, execute
from tests.support.waiting import until

PEERS = FOLDER.parent / ".venv-peers" / "bin"

#: The other peers' modules run their own workers, one to a process.
_WORKERS = {
    "Celery": "celery -A bench_celery worker -l error --without-gossip --without-mingle"
    " --without-heartbeat --concurrency {} --prefetch-multiplier {}",
    "Dramatiq": "dramatiq bench_dramatiq --processes {} --threads {}",
    "Taskiq": "taskiq worker bench_taskiq:broker --log-level ERROR --ack-type when_saved"
    " --workers {} --max-async-tasks {}",
}
#: The settings that tuning tries. `--no-tuning` takes the first.
CANDIDATES: dict[str, list[Tuning]] = {
    "SynthOrg": [(1, 1000), (1, 200), (2, 200), (2, 500)],
    "PgQueuer": [(2, 200), (1, 200), (1, 1000), (2, 50), (2, 1000), (4, 200)],
    "BullMQ": [(2, 100), (1, 100), (1, 500), (2, 500)],
    "streaq": [(2, 100), (1, 100), (2, 32), (2, 500)],
    "Taskiq": [(2, 100), (1, 100), (1, 500), (2, 500)],
    "Dramatiq": [(2, 8), (1, 8), (1, 32), (2, 32)],
    "Celery": [(4, 128), (2, 4), (2, 128), (8, 128)],
}
STORES = {
    "SynthOrg": "each task with its arguments, result and history, in SQLite",
    "PgQueuer": "no result: a finished job is deleted, and leaves rows in a log, in PostgreSQL",
    "BullMQ": "each job with its data, result and times, and a capped stream of events, in Redis",
    "streaq": "each result with its times, and not the arguments, in Redis",
    "Taskiq": "each result, and the message in its stream, in Redis",
    "Dramatiq": "each result, in Redis",
    "Celery": "each result with its status, in Redis",
}


@dataclass(frozen=True)
class Contender:
    """Only SynthOrg runs without a `tuning`, and then has no flags."""

    name: str
    fsync: bool = True
    tuning: Tuning | None = None

    def __str__(self) -> str:
        tuning = " {}x{}".format(*self.tuning) if self.tuning else ", no flags"
        return f"{self.name}{tuning}{'' if self.fsync else ', no fsync'}"

    def tuned(self, count: int) -> "Contender":
        """Return it with the settings that do best in a short bulk run."""
        candidates = [replace(self, tuning=each) for each in CANDIDATES[self.name]]
        rates = {each: each.measure("bulk", "async", count)["rate"] for each in candidates}
        print("  tuning:", "; ".join(f"{each} {rate:,.0f}" for each, rate in rates.items()))
        return max(rates, key=rates.__getitem__)

    def measure(self, case: str, handler: str, count: int) -> dict:
        module, (processes, each) = f"bench_{self.name.lower()}", self.tuning or (0, 0)
        if self.name == "SynthOrg":
            with deployment(workers=processes, concurrency=each, flags=bool(self.tuning)) as server:
                return produce(sys.executable, module, server.url, case, handler, count)
        with (_postgres if self.name == "PgQueuer" else _redis)(self.fsync) as url:
            if self.name in _WORKERS:
                program, *arguments = _WORKERS[self.name].format(processes, each).split()
                workers = running([PEERS / program, *arguments], BENCH_URL=url)
            else:
                workers = _own_workers(module, url, processes, each)
            with workers:
                return produce(str(PEERS / "python"), module, url, case, handler, count)


@contextlib.contextmanager
def _own_workers(module: str, url: str, processes: int, each: int) -> Iterator[None]:
    command = [PEERS / "python", FOLDER / "peers" / f"{module}.py"]
    subprocess.run([*command, "install"], env={"BENCH_URL": url}, check=True)
    with tempfile.TemporaryDirectory(prefix="bench-") as ready, contextlib.ExitStack() as stack:
        for _ in range(processes):
            worker = running([*command, "worker", str(each)], BENCH_URL=url, BENCH_READY=ready)
            stack.enter_context(worker)
        until(lambda: len(list(Path(ready).iterdir())) == processes, 60, f"{module}'s workers")
        yield


@contextlib.contextmanager
def running(command: list, port: int | None = None, **env: str) -> Iterator[None]:
    """Run a command, which is up when `port` answers, and kill its whole group afterwards."""
    process = subprocess.Popen(
        command,
        cwd=FOLDER / "peers",
        env={"PATH": os.environ["PATH"], "C_FORCE_ROOT": "1", **env},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        process_group=0,
    )
    try:
        until(lambda: port is None or _answers(port))
        yield
    finally:
        os.killpg(process.pid, 9)
        process.wait()


def need(program: str) -> str:
    if (path := shutil.which(program)) is None:
        raise SystemExit(f"this benchmark needs {program} on PATH")
    return path


@contextlib.contextmanager
def _redis(fsync: bool) -> Iterator[str]:
    port = free_port()
    with tempfile.TemporaryDirectory(prefix="bench-") as folder:
        command = [need("redis-server"), "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
        command += ["--dir", Path(folder), "--appendonly", "yes" if fsync else "no"]
        with running([*command, "--appendfsync", "always"], port):
            yield f"redis://127.0.0.1:{port}"


@contextlib.contextmanager
def _postgres(fsync: bool) -> Iterator[str]:
    """The system's PostgreSQL with its default settings, under which each commit is on disk."""
    debian = max(Path("/usr/lib/postgresql").glob("*/bin/postgres"), default=None)
    with PostgresServer((debian or Path(need("postgres")).resolve()).parent) as server:
        if not fsync:
            execute(server.url(), "ALTER DATABASE postgres SET synchronous_commit = off")
        yield server.url()


def _answers(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
