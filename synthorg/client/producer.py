"""Submitting entries to a target, and making their handles."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from synthorg.client.batcher import ENTRY_ERRORS, Batcher, split_batch_error
from synthorg.client.entries import batches, follow_aliases
from synthorg.client.handle import TaskHandle
from synthorg.client.inputs import Label, as_id
from synthorg.client.per_loop import PerLoop
from synthorg.client.target import Entry, Target
from synthorg.client.watcher import Watcher
from synthorg.errors import RequestError
from synthorg.tasks import names
from synthorg.tasks.validation import invalid, within

T = TypeVar("T")


class Producer:
    def __init__(self, target: Target) -> None:
        self.target = target
        self._watcher = Watcher(target)
        self._batchers = PerLoop(lambda: Batcher(target))

    def submit(self, entry: Entry) -> str:
        try:
            return self.target.submit([entry])[0]
        except ENTRY_ERRORS as error:
            raise split_batch_error(error)[1] from None

    async def asubmit(self, entry: Entry) -> str:
        return await self._batchers.get().submit(entry)

    def submit_many(
        self, entries: Sequence[Entry], report: Callable[[int], None] = lambda _accepted: None
    ) -> list[str]:
        bulk = _BulkSubmission()
        for batch in batches(entries):
            with bulk.locating_errors():
                bulk.record(batch, self.target.submit(bulk.prepare(batch)))
            report(len(bulk.ids))
        return bulk.ids

    async def asubmit_many(self, entries: Sequence[Entry]) -> list[str]:
        bulk = _BulkSubmission()
        for batch in batches(entries):
            with bulk.locating_errors():
                bulk.record(batch, await self.target.asubmit(bulk.prepare(batch)))
        return bulk.ids

    def handle(self, task_id: str, decode: Callable[[bytes], T]) -> TaskHandle[T]:
        return TaskHandle(task_id, self._watcher, decode)

    def find(self, task: Label, decode: Callable[[bytes], T]) -> TaskHandle[T]:
        """Make a handle from an id that the caller kept."""
        task_id = as_id(task)
        # A malformed id would get the requests that it shares refused.
        if not (isinstance(task_id, str) and names.matches(names.ID_PATTERN, task_id)):
            raise invalid("id", f"expected {names.RULES[names.ID_PATTERN]}")
        return self.handle(task_id, decode)


class _BulkSubmission:
    """The requests of one long list."""

    def __init__(self) -> None:
        self.ids: list[str] = []
        self._aliases: dict[str, str] = {}

    def prepare(self, batch: list[Entry]) -> list[Entry]:
        return [follow_aliases(entry, self._aliases) for entry in batch] if self._aliases else batch

    def record(self, batch: list[Entry], ids: list[str]) -> None:
        self.ids += ids
        pairs = zip(batch, ids, strict=True)
        self._aliases |= {entry.id: task_id for entry, task_id in pairs if entry.id != task_id}

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        try:
            yield
        except RequestError as error:
            index, entry_error = split_batch_error(error)
            located = (
                error if index is None else within(f"tasks[{len(self.ids) + index}]", entry_error)
            )
            if self.ids:
                located.add_note(f"the first {len(self.ids):,} tasks were accepted")
            raise located from None


def encode_each(items: Iterable[T], encode: Callable[[T], Entry]) -> list[Entry]:
    """Encode a whole list before any of it is sent. An error says which item is at fault."""
    entries: list[Entry] = []
    for item in items:
        try:
            entries.append(encode(item))
        except RequestError as error:
            raise within(f"tasks[{len(entries)}]", error) from None
    return entries
