"""Running a user's programs, and the commands, from one installation or another."""

import json
import subprocess
from pathlib import Path

from tests.support.system import System
from tests.support.waiting import until

PROGRAMS = Path(__file__).parent / "programs"


class MixedSystem(System):
    """A system whose workers run `programs/shop.py`."""

    def __init__(self, folder):
        super().__init__(folder)
        self.env["PYTHONPATH"] = str(PROGRAMS)
        # A release is installed uncompiled, and dozens of processes import it.
        self.env.pop("PYTHONDONTWRITEBYTECODE", None)

    def shop_worker(self, install, server, *arguments, **more):
        return self.worker(server, *arguments, app="shop:app", python=install.python, **more)

    def call(self, install, server, function, *arguments):
        """Call `MODULE:FUNCTION` in a process of that installation, and return its result."""
        done = subprocess.run(
            [install.python, "-P", PROGRAMS / "call.py", function, *map(str, arguments)],
            cwd=self.folder,
            env=self.env | {"SYNTHORG_API_URL": server.url},
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert done.returncode == 0, f"{function} failed:\n{done.stderr}"
        origin, result = json.loads(done.stdout.splitlines()[-1])
        assert install.holds(origin), f"{install.python} imported {origin}"
        return result


def restart(server, install):
    """Start a server again on the same data and ports, from that installation."""
    if server.process.poll() is None:
        assert server.stop() == 0
    server.python = install.python
    server.start()


def reaches(server, task_id, status):
    until(lambda: server.task(task_id)["status"] == status, 60, f"{task_id} to be {status}")
