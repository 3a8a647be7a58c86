"""Child processes that cannot outlive their parent, and neither can their own children."""

import asyncio
import atexit
import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Coroutine, Mapping, Sequence
from typing import Any, NoReturn, TypeVar

T = TypeVar("T")

# The guard leads the child's process group and waits on a pipe from us. The pipe closes however
# we end, and the guard then kills the group. PR_SET_PDEATHSIG would be Linux only and would miss
# grandchildren; a watchdog thread in the child could not run while a handler holds the GIL.
_GUARD = "trap '' HUP INT TERM; read line; kill -s KILL 0"


class ChildProcess:
    """A process in a group of its own, which a Ctrl-C in the terminal does not reach.

    `env` is added to our environment. `output` is a descriptor for both output streams.
    """

    def __init__(
        self,
        command: Sequence[str],
        *,
        env: Mapping[str, str] | None = None,
        pass_fds: Sequence[int] = (),
        output: int | None = None,
    ) -> None:
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        try:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env={**os.environ, **(env or {})},
                pass_fds=pass_fds,
                process_group=self._guard.pid,
            )
        except BaseException:
            self._guard.communicate()
            raise
        self.pid = self._process.pid
        self._ended = asyncio.Event()
        # asyncio's own subprocesses cannot join a process group under uvloop.
        loop = asyncio.get_running_loop()
        threading.Thread(target=self._watch, args=(loop,), daemon=True).start()

    def _watch(self, loop: asyncio.AbstractEventLoop) -> None:
        self._process.wait()
        with contextlib.suppress(RuntimeError):
            loop.call_soon_threadsafe(self._clear_up)

    def _clear_up(self) -> None:
        self.kill()
        self._guard.communicate()
        self._ended.set()

    @property
    def returncode(self) -> int | None:
        return self._process.returncode

    async def wait(self) -> int:
        """Wait until the process has ended and the rest of its group is killed."""
        await self._ended.wait()
        return self._process.returncode

    def send_signal(self, number: int) -> None:
        self._process.send_signal(number)

    def kill(self) -> None:
        """Kill the process and all that it started."""
        # The group's id cannot have been reused while its leader is unreaped.
        if self._guard.returncode is None:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._guard.pid, signal.SIGKILL)
        self._process.kill()

    async def stop(self, timeout: float) -> int:
        """Send SIGTERM, and kill the process if it is still there after `timeout` seconds."""
        self.send_signal(signal.SIGTERM)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self._ended.wait()
        self.kill()
        return await self.wait()


def describe_exit(code: int) -> str:
    """Word a return code: "exited with code 1" or "was killed by SIGSEGV"."""
    if code >= 0:
        return f"exited with code {code}"
    try:
        return f"was killed by {signal.Signals(-code).name}"
    except ValueError:
        return f"was killed by signal {-code}"


def run_loop(main: Coroutine[Any, Any, T]) -> T:
    """Run a process's main coroutine on uvloop."""
    import uvloop

    os.register_at_fork(after_in_child=_drop_signal_handlers)
    return uvloop.run(main)


def new_loop() -> asyncio.AbstractEventLoop:
    """Make the loop that `run_loop` would, for a process that runs it by itself."""
    import uvloop

    os.register_at_fork(after_in_child=_drop_signal_handlers)
    return uvloop.new_event_loop()


def _drop_signal_handlers() -> None:
    # A handler's forked child shares the loop's wake-up socket, so a SIGTERM for the child, as
    # from `multiprocessing.Pool.terminate`, would stop us instead.
    with contextlib.suppress(ValueError):
        signal.set_wakeup_fd(-1)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, signal.SIG_DFL)


def exit_now(code: int) -> NoReturn:
    """Exit without waiting for threads, which a handler may have left running."""
    with contextlib.suppress(Exception):
        # Libraries flush their buffers, such as spans and metrics, in these.
        atexit._run_exitfuncs()
    flush_output()
    os._exit(code)


def flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            stream.flush()
