"""Typed frames between a process and its child, over a socket pair."""

import asyncio
import contextlib
import os
import select
import socket
import struct
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import msgspec

from synthorg.runtime.processes import ChildProcess

T = TypeVar("T")

_LENGTH = struct.Struct("!Q")
_encode = msgspec.json.Encoder().encode


class Pipe(Generic[T]):
    """One end. Frames of the type `shape` come in. Sending to an end that has gone is ignored."""

    def __init__(self, end: socket.socket, shape: Any) -> None:
        end.setblocking(False)
        self._socket = end
        self._decode: Callable[[bytes], T] = msgspec.json.Decoder(shape).decode
        self._received = bytearray()
        self._unsent = bytearray()
        self._lock = threading.Lock()
        self._on_frame: Callable[[T], None] | None = None
        self._loop: asyncio.AbstractEventLoop | None = None

    def listen(self, on_frame: Callable[[T], None]) -> None:
        """Have the running loop call `on_frame` with each frame."""
        self._on_frame, self._loop = on_frame, asyncio.get_running_loop()
        self._loop.add_reader(self._socket.fileno(), self._deliver)
        self._deliver()

    def receive(self) -> T:
        """Block until a frame comes."""
        while (frame := self._next_frame()) is None:
            self._wait(select.POLLIN)
            if self._read() is None:
                raise EOFError("the parent process has gone")
        return frame

    def send_now(self, frame: object) -> None:
        """Block until the frame is out of this process, where no handler can hold it up.

        For a child, from any thread.
        """
        data = memoryview(_framed(frame))
        with self._lock, contextlib.suppress(OSError):
            while data:
                try:
                    data = data[self._socket.send(data) :]
                except BlockingIOError:
                    self._wait(select.POLLOUT)

    def send(self, frame: object) -> None:
        """Never block. For a parent, which must go on even if its child reads nothing."""
        self._unsent += _framed(frame)
        self._write()

    def close(self) -> None:
        """Hand over the frames that are still unread, and close."""
        if self._loop is not None:
            self._deliver()
            self._loop.remove_reader(self._socket.fileno())
            self._loop.remove_writer(self._socket.fileno())
            self._loop = None
        self._socket.close()

    def _write(self) -> None:
        if self._loop is None:
            return
        try:
            del self._unsent[: self._socket.send(self._unsent)]
        except BlockingIOError:
            pass
        except OSError:
            self._unsent.clear()
        if self._unsent:
            self._loop.add_writer(self._socket.fileno(), self._write)
        else:
            self._loop.remove_writer(self._socket.fileno())

    def _deliver(self) -> None:
        while count := self._read():
            pass
        if count is None and self._loop is not None:
            self._loop.remove_reader(self._socket.fileno())
        while self._on_frame is not None and (frame := self._next_frame()) is not None:
            self._on_frame(frame)

    def _read(self) -> int | None:
        """Return how many bytes came, or None at the end."""
        try:
            data = self._socket.recv(65536)
        except BlockingIOError:
            return 0
        except OSError:
            return None
        self._received += data
        return len(data) or None

    def _next_frame(self) -> T | None:
        if len(self._received) < _LENGTH.size:
            return None
        end = _LENGTH.size + _LENGTH.unpack_from(self._received)[0]
        if len(self._received) < end:
            return None
        body = bytes(self._received[_LENGTH.size : end])
        del self._received[:end]
        return self._decode(body)

    def _wait(self, event: int) -> None:
        poll = select.poll()
        poll.register(self._socket, event)
        poll.poll()


def _framed(frame: object) -> bytes:
    body = _encode(frame)
    return _LENGTH.pack(len(body)) + body


def spawn(module: str, shape: Any, pass_fds: Sequence[int] = ()) -> tuple[ChildProcess, Pipe[Any]]:
    """Run `python -m module` as a child, which gets its end from `inherited`."""
    ours, theirs = socket.socketpair()
    with theirs:
        try:
            # -P: a file in the current folder must not stand in for a module that we import.
            command = [sys.executable, "-P", "-m", module, str(theirs.fileno())]
            process = ChildProcess(command, pass_fds=[theirs.fileno(), *pass_fds])
        except BaseException:
            ours.close()
            raise
    return process, Pipe(ours, shape)


def inherited(shape: Any) -> Pipe[Any]:
    descriptor = int(sys.argv.pop())
    os.set_inheritable(descriptor, False)
    return Pipe(socket.socket(fileno=descriptor), shape)
