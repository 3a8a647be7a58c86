"""Recording, replaying and purging dead letters."""

import hashlib
from collections.abc import Container, Sequence

from msgspec.structs import replace

from synthorg.engine.batch import Batch, Mutation, to_json
from synthorg.engine.mutations import finalize
from synthorg.engine.mutations.dependencies import recount
from synthorg.engine.mutations.submit import CreateTasks, enqueue_or_hold, rerouted
from synthorg.errors import Conflict, NotFound, RequestError, Unavailable
from synthorg.store import dead_letters, dependencies, steps, tasks
from synthorg.store.dead_letters import ReplayRecord
from synthorg.tasks.incoming import parse_incoming
from synthorg.tasks.record import DeadLetterRecord, TaskRecord
from synthorg.tasks.views import ErrorInfo

UNREADABLE = "unreadable_message"


def unknown_dead_letter(letter_id: str) -> NotFound:
    return NotFound(f"there is no dead letter {letter_id[:200]!r}", code="dead_letter_not_found")


class RecordInvalidMessage(Mutation[None]):
    """Keep a message that could not become a task. `origin` is the same on redelivery."""

    def __init__(
        self,
        origin: str,
        subject: str,
        raw: bytes,
        reason: str,
        error: str,
        *,
        size: int | None = None,
        task_id: str | None = None,
    ) -> None:
        self._letter = DeadLetterRecord(
            seq=0,
            id="m" + hashlib.blake2b(origin.encode(), digest_size=12).hexdigest(),
            task_seq=None,
            task_id=task_id,
            name=None,
            queue=None,
            reason=reason,
            error=to_json(ErrorInfo("InvalidMessage", error)),
            subject=subject.replace("\x00", "\\x00"),
            raw=raw,
            raw_size=len(raw) if size is None else size,
            created_at=0,
        )
        self.size = len(raw)

    async def apply(self, batch: Batch) -> None:
        if not await batch.read(dead_letters.find, [self._letter.id]):
            letter = replace(self._letter, seq=batch.next_seq(), created_at=batch.now)
            finalize.add_dead_letter(batch, letter)


class ReplayDeadLetters(Mutation[dict[int, str | RequestError]]):
    """Gives, for each letter that is still there, its task's id or why it cannot be replayed.

    They go in the order given. A seq that is in `purged` is that of a failed task with no letter.
    """

    def __init__(
        self,
        seqs: Sequence[int],
        actor: str,
        *,
        keep_steps: bool = True,
        purged: Container[int] = (),
    ) -> None:
        self._seqs = list(seqs)
        self._actor = actor
        self._keep_steps = keep_steps
        self._purged = purged
        self.weight = len(seqs)

    async def apply(self, batch: Batch) -> dict[int, str | RequestError]:
        outcomes: dict[int, str | RequestError] = {}
        letters = {each.seq: each for each in await batch.read(dead_letters.by_seq, self._seqs)}
        for seq in self._seqs:
            try:
                if seq in letters:
                    outcomes[seq] = await self._replay(batch, letters[seq])
                elif seq in self._purged and (task_id := await self._replay_purged(batch, seq)):
                    outcomes[seq] = task_id
            except Unavailable:
                raise
            except RequestError as error:
                outcomes[seq] = error
        return outcomes

    async def _replay(self, batch: Batch, letter: DeadLetterRecord) -> str:
        if letter.task_seq is None:
            task = await self._submit(batch, letter)
        else:
            (task,) = await batch.find(tasks.by_seq, [letter.task_seq])
            task = await self._revive(batch, task)
        await batch.write(dead_letters.delete, [letter.seq])
        await self._log(batch, letter.id, task, letter.reason)
        return task.id

    async def _replay_purged(self, batch: Batch, seq: int) -> str | None:
        for task in await batch.find(tasks.by_seq, [seq]):
            # It has a letter if someone else replayed it meanwhile, and it failed again.
            if task.status == "failed" and not await batch.read(dead_letters.of_task, task):
                await self._revive(batch, task)
                await self._log(batch, task.id, task, task.reason or "")
                return task.id
        return None

    async def _log(self, batch: Batch, letter_id: str, task: TaskRecord, reason: str) -> None:
        entry = (letter_id, task.id, task.name, reason, self._actor, batch.now)
        await batch.write(dead_letters.log_replay, ReplayRecord(batch.next_seq(), *entry))

    async def _revive(self, batch: Batch, task: TaskRecord) -> TaskRecord:
        seq = task.seq
        task = rerouted(batch, task)
        if task.unmet:
            edges = await batch.read(dependencies.unmet_edges, seq)
            task, seen, cause = recount(task, edges)
            if cause is not None:
                raise Conflict(
                    f"task {task.id} cannot run: {cause}", code=dependencies.DEPENDENCY_FAILED
                )
            await batch.write(dependencies.mark_seen, seen)
        if task.steps and not self._keep_steps:
            await batch.write(steps.delete, seq)
            task = replace(task, steps=0)
        revived = enqueue_or_hold(batch, task, revive=True)
        return batch.put(revived, "replayed", {"by": self._actor})

    async def _submit(self, batch: Batch, letter: DeadLetterRecord) -> TaskRecord:
        if letter.reason == UNREADABLE:
            raise Conflict(f"dead letter {letter.id} holds no task to run", code="not_replayable")
        creation = CreateTasks([parse_incoming(letter.raw or b"")], publish_result=True)
        await batch.load(creation.task_ids())
        return (await creation.apply(batch))[0].task


class PurgeDeadLetters(Mutation[int]):
    """Their tasks stay, as failed, until they are pruned."""

    def __init__(self, seqs: Sequence[int]) -> None:
        self._seqs = list(seqs)
        self.weight = len(seqs)

    async def apply(self, batch: Batch) -> int:
        return await batch.write(dead_letters.delete, self._seqs)
