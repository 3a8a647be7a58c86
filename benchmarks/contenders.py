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

from benchmarks.harness import FOLDER, deployment, produce
from tests.support.broker import free_port
from tests.support.waiting import until

PEERS = FOLDER.parent / ".venv-peers" / "bin"

#: Worker processes, and then slots, threads or prefetched tasks for each.
Tuning = tuple[int, int]

_WORKERS = {
    "Celery": "celery -A bench_celery worker -l error --without-gossip --without-mingle"
    " --without-heartbeat --concurrency {} --prefetch-multiplier {}",
    "Dramatiq": "dramatiq bench_dramatiq --processes {} --threads {}",
    "Taskiq": "taskiq worker bench_taskiq:broker --log-level ERROR --ack-type when_saved"
    " --workers {} --max-async-tasks {}",
}
_CANDIDATES: dict[str, list[Tuning]] = {
    "SynthOrg": [(1, 200), (1, 1000), (2, 200), (2, 500)],
    "Celery": [(2, 4), (2, 128), (4, 128), (8, 128)],
    "Dramatiq": [(1, 8), (2, 8), (1, 32), (2, 32)],
    "Taskiq": [(1, 100), (2, 100), (1, 500), (2, 500)],
}


@dataclass(frozen=True)
class Contender:
    name: str
    fsync: bool = True
    tuning: Tuning = (os.cpu_count() or 1, 16)

    def __str__(self) -> str:
        return f"{self.name} {self.tuning[0]}x{self.tuning[1]}{'' if self.fsync else ', no fsync'}"

    def tuned(self, count: int) -> "Contender":
        """Return it with the settings that do best in a short bulk run."""
        candidates = [replace(self, tuning=each) for each in _CANDIDATES[self.name]]
        rates = {each: each.measure("bulk", "async", count)["rate"] for each in candidates}
        print("  tuning:", "; ".join(f"{each} {rate:,.0f}" for each, rate in rates.items()))
        return max(rates, key=rates.__getitem__)

    def measure(self, case: str, handler: str, count: int) -> dict:
        module = f"bench_{self.name.lower()}"
        if self.name == "SynthOrg":
            with deployment(workers=self.tuning[0], concurrency=self.tuning[1]) as server:
                return produce(sys.executable, module, server.url, case, handler, count)
        program, *arguments = _WORKERS[self.name].format(*self.tuning).split()
        with _redis(self.fsync) as url, running([PEERS / program, *arguments], BENCH_URL=url):
            return produce(str(PEERS / "python"), module, url, case, handler, count)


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


def _answers(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
