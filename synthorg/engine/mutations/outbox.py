"""Deleting outbox messages that the broker has."""

from synthorg.engine.batch import Batch, Mutation
from synthorg.store import outbox


class DeleteOutboxMessages(Mutation[None]):
    """The broker has these messages."""

    def __init__(self, seqs: list[int]) -> None:
        self._seqs = seqs

    async def apply(self, batch: Batch) -> None:
        await batch.write(outbox.delete, self._seqs)
