"""An app's way to the server: the API, a spool in front of it, or a test's harness."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from synthorg.client.clients import AsyncClient, Client
from synthorg.client.entries import Template
from synthorg.client.producer import Producer
from synthorg.client.remote import ApiAccess, Remote
from synthorg.client.submit_hooks import SubmitHook
from synthorg.client.target import Entry, Target
from synthorg.execution.context import running

if TYPE_CHECKING:
    from synthorg.client.spooled import Spooled
    from synthorg.config import Settings

C = TypeVar("C", Client, AsyncClient)


class AppConnection:
    """It asks for the settings, and connects, on first use."""

    def __init__(
        self,
        settings: Callable[[], "Settings"],
        spool_path: Callable[[], Path | None],
        retry_seconds: float,
    ) -> None:
        self._settings = settings
        self._spool_path = spool_path
        self._retry_seconds = retry_seconds
        self._own_producer: Producer | None = None
        self._redirected: Producer | None = None
        self._spooled: Spooled | None = None
        self.remote = self._new_remote()
        self.submit_hooks: list[SubmitHook] = []

    @property
    def producer(self) -> Producer:
        if self._redirected is not None:
            return self._redirected
        if self._own_producer is None:
            limits = self._settings().communication.spool
            if path := self._spool_path() or limits.file_path:
                from synthorg.client.spooled import Spooled

                self._spooled = Spooled(self.remote, path, limits)
            self._own_producer = Producer(self._spooled or self.remote)
        return self._own_producer

    def client(self, kind: type[C]) -> C:
        return kind._sharing(self.remote, self.producer, self.submit_hooks)

    def entry(self, template: Template, arguments: tuple[bytes, bytes]) -> Entry:
        """Make a submission. If a handler is running, it is a child of that task."""
        # A spooled submission cannot be told that its key already has a task of another id.
        return template.fill(
            arguments, running.get(), self.submit_hooks, id_from_key=self._spooled is not None
        )

    def reset(self) -> None:
        """Connect anew, since the settings have changed."""
        self.remote = self._new_remote()
        spooled, self._spooled, self._own_producer = self._spooled, None, None
        if spooled is not None:
            spooled.stop()
            self.flush_spool(0)  # starts a drainer with the new settings

    def redirect(self, target: Target | None) -> None:
        self._redirected = None if target is None else Producer(target)

    def resume_spool(self) -> None:
        """Deliver, in a moment, what an earlier run has left in the spool."""
        if (path := self._spool_path()) is not None and path.exists():
            from synthorg.client.spooled import resume_soon

            resume_soon(path, lambda: self.producer)

    def flush_spool(self, timeout: float | None) -> bool:
        target = self.producer.target
        spooled = self._spooled
        return spooled is None or spooled is not target or spooled.flush(timeout)

    def _new_remote(self) -> Remote:
        return Remote(lambda: ApiAccess.of(self._settings()), self._retry_seconds)
