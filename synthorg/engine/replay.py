"""Replaying any number of dead letters, in an order in which each task can pass."""

from collections.abc import AsyncIterator, Iterator, Sequence

from synthorg.engine.engine import TaskEngine
from synthorg.engine.mutations.dead_letters import ReplayDeadLetters
from synthorg.errors import RequestError
from synthorg.store import dead_letters
from synthorg.store.dead_letters import Relative
from synthorg.store.dependencies import DEPENDENCY_FAILED
from synthorg.tasks.views import ReplaySummary

_LETTERS_A_COMMIT = 200
_ERRORS_SHOWN = 10


class Replayer:
    """With `children`, the failed descendants of each task are replayed too."""

    def __init__(
        self, engine: TaskEngine, actor: str, *, keep_steps: bool = True, children: bool = False
    ) -> None:
        self._engine = engine
        self._actor = actor
        self._keep_steps = keep_steps
        self._children = children

    async def one(self, seq: int) -> str | RequestError | None:
        """Return the task's id, or why it cannot be replayed, or None if the letter is gone."""
        outcomes = [outcome async for each, outcome in self._outcomes([seq]) if each == seq]
        return outcomes[0] if outcomes else None

    async def many(self, seqs: Sequence[int]) -> ReplaySummary:
        summary = ReplaySummary()
        async for _, outcome in self._outcomes(seqs):
            if isinstance(outcome, RequestError):
                summary.refused += 1
                summary.errors = [*summary.errors, str(outcome)][:_ERRORS_SHOWN]
            else:
                summary.replayed += 1
        return summary

    async def _outcomes(self, seqs: Sequence[int]) -> AsyncIterator[tuple[int, str | RequestError]]:
        pending = set(seqs)
        # Oldest first, since a task cannot be replayed before the one whose failure it shared.
        for chunk in _chunks(sorted(pending)):
            if not (letters := [seq for seq in chunk if seq in pending]):
                continue
            # A child that was chosen goes before its parent, with or without `children`.
            family = await self._engine.database.scan(
                dead_letters.families, letters, None if self._children else pending
            )
            purged = {each.replay_seq for each in family if each.letter_seq is None}
            ordered = list(dict.fromkeys([*_children_first(family), *letters]))
            pending.difference_update(ordered)
            # A child may depend on its own parent, so what is refused for that is tried again.
            refused = []
            async for seq, outcome in self._apply(ordered, purged):
                if isinstance(outcome, RequestError) and outcome.code == DEPENDENCY_FAILED:
                    refused.append(seq)
                else:
                    yield seq, outcome
            async for result in self._apply(refused, purged):
                yield result

    async def _apply(
        self, seqs: list[int], purged: set[int]
    ) -> AsyncIterator[tuple[int, str | RequestError]]:
        for chunk in _chunks(seqs):
            replay = ReplayDeadLetters(
                chunk, self._actor, keep_steps=self._keep_steps, purged=purged
            )
            for result in (await self._engine.apply(replay)).items():
                yield result


def _chunks(seqs: list[int]) -> Iterator[list[int]]:
    for start in range(0, len(seqs), _LETTERS_A_COMMIT):
        yield seqs[start : start + _LETTERS_A_COMMIT]


def _children_first(family: list[Relative]) -> list[int]:
    """Put each failed task after its descendants, and after the tasks that it depends on.

    Otherwise it could start, find one of them still failed, and fail again.
    """
    by_id = {each.id: each for each in family}
    before = {each.id: [needed for needed in each.needs if needed in by_id] for each in family}
    for each in family:
        if each.parent_id in before:
            before[each.parent_id].append(each.id)
    ordered, seen = [], set[str]()
    # Depth first, without recursion: a chain may be of any length.
    path: list[tuple[Relative | None, Iterator[str]]] = [(None, iter(by_id))]
    while path:
        task, earlier = path[-1]
        if (task_id := next((each for each in earlier if each not in seen), None)) is not None:
            seen.add(task_id)
            path.append((by_id[task_id], iter(before[task_id])))
        else:
            path.pop()
            if task is not None and task.status == "failed":
                ordered.append(task.replay_seq)
    return ordered
