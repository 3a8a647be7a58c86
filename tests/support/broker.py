"""A real nats-server on a free loopback port, which a test can stop, wipe and start again."""

import itertools
import os
import shutil
import socket
import subprocess

from synthorg.broker.embedded import find_binary
from tests.support.waiting import until

# Ports come from below the range that the kernel gives to outgoing connections, so that none is
# taken while its server is down for a restart. The lock keeps parallel test runs apart.
_CANDIDATES = itertools.cycle(range(20_000 + os.getpid() % 100 * 100, 32_000))
_RESERVED = []


def free_port():
    for port in _CANDIDATES:
        lock = socket.socket(type=socket.SOCK_DGRAM)
        try:
            lock.bind(("127.0.0.1", port))
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            lock.close()
            continue
        _RESERVED.append(lock)
        del _RESERVED[:-200]
        return port
    raise AssertionError("unreachable")


class NatsServer:
    def __init__(self, folder, config="", port=None, binary=None):
        self.binary = binary or find_binary()
        self.folder = folder
        self.port = port or free_port()
        self.url = f"nats://127.0.0.1:{self.port}"
        self.process = None
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "nats.conf").write_text(
            f'listen: "127.0.0.1:{self.port}"\n'
            f'jetstream {{ store_dir: "{folder / "store"}" }}\n{config}\n'
        )

    def start(self):
        with (self.folder / "nats.log").open("ab") as log:
            self.process = subprocess.Popen(
                [self.binary, "-c", str(self.folder / "nats.conf")], stdout=log, stderr=log
            )
        until(self._greets)
        return self

    def _greets(self):
        assert self.process.poll() is None, (self.folder / "nats.log").read_text()
        try:
            with socket.create_connection(("127.0.0.1", self.port), timeout=10) as connection:
                return connection.recv(4) == b"INFO"
        except OSError:
            return False

    def stop(self):
        """Stop cleanly, so that the store is flushed."""
        self.process.terminate()
        self.process.wait(30)

    def kill(self):
        self.process.kill()
        self.process.wait(30)

    def wipe(self):
        shutil.rmtree(self.folder / "store", ignore_errors=True)

    def __enter__(self):
        return self.start()

    def __exit__(self, *exc):
        self.kill()
