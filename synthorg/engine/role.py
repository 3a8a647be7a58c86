"""Whether this server is the writer."""

import math
import time


class WriterRole:
    """On SQLite there is no other server, and the role never ends. Leader election moves it."""

    def __init__(self) -> None:
        self._until = math.inf

    @property
    def is_writer(self) -> bool:
        """If not, this server's memory says nothing of runs or workers."""
        return self._until > time.monotonic()

    @property
    def seconds_left(self) -> float:
        return self._until - time.monotonic()

    def assume(self, until: float) -> None:
        """Be the writer up to this time, by `time.monotonic`."""
        self._until = until

    def extend(self, until: float) -> None:
        """Go on being the writer, unless the role has been given up."""
        if self._until:
            self._until = until

    def give_up(self) -> None:
        self._until = 0.0
