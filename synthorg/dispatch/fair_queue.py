"""The order in which ready tasks go out: by priority, by turns among tenants, oldest first.

The tasks stay in SQL. Memory holds one strand for each combination that has any, and a short
look-ahead into it.
"""

import bisect
import math
from collections import Counter, OrderedDict
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice, takewhile
from typing import NamedTuple

from synthorg.tasks.names import Lane
from synthorg.tasks.record import TaskRecord
from synthorg.tasks.submission import PRIORITIES

_STRAND_LOOK_AHEAD = 2048
_TOTAL_LOOK_AHEAD = 20_000
#: After this many, a tenant with a backlog gets a turn, so a stream of newcomers starves nobody.
_NEWCOMERS_IN_A_ROW = 8


class StrandKey(NamedTuple):
    lane: Lane
    priority: int
    tenant: str
    name: str


class Entry(NamedTuple):
    seq: int
    id: str
    tokens: int


def locate(task: TaskRecord) -> tuple[StrandKey, Entry]:
    key = StrandKey((task.queue, task.tier), task.priority, task.tenant, task.name)
    return key, Entry(task.seq, task.id, task.tokens)


@dataclass(eq=False, slots=True)
class Strand:
    """Each of its ready tasks with `seq <= known_to` is in `entries`, or has been offered."""

    key: StrandKey
    known_to: float
    entries: list[Entry] = field(default_factory=list)


_Tenants = OrderedDict[str, dict[str, Strand]]


class _Turns:
    """Round-robin among the tenants of one priority, in which a newcomer need not wait a round.

    A tenant that has run dry keeps its place until its turn comes, so that one which submits a
    task at a time is not a newcomer for ever.
    """

    def __init__(self) -> None:
        self._newcomers: _Tenants = OrderedDict()
        self._regulars: _Tenants = OrderedDict()
        self._streak = 0

    def __len__(self) -> int:
        return len(self._newcomers) + len(self._regulars)

    def __iter__(self) -> Iterator[dict[str, Strand]]:
        lines = (self._newcomers.values(), self._regulars.values())
        return chain(*(lines if self._streak < _NEWCOMERS_IN_A_ROW else reversed(lines)))

    def join(self, strand: Strand, *, is_new: bool) -> None:
        tenant = strand.key.tenant
        newcomer = tenant in self._newcomers or (is_new and tenant not in self._regulars)
        line = self._newcomers if newcomer else self._regulars
        line.setdefault(tenant, {})[strand.key.name] = strand

    def leave(self, key: StrandKey) -> None:
        line = self._newcomers if key.tenant in self._newcomers else self._regulars
        del line[key.tenant][key.name]
        if line is self._newcomers and not line[key.tenant]:
            del line[key.tenant]

    def served(self, tenant: str) -> None:
        if tenant in self._newcomers and self._streak < _NEWCOMERS_IN_A_ROW:
            self._streak += 1
        else:
            self._streak = 0
            if len(self._regulars) == 1 and tenant in self._regulars:
                return
            passed = takewhile(lambda item: item[0] != tenant, self._regulars.items())
            for dry in [name for name, strands in passed if not strands]:
                del self._regulars[dry]
        if tenant in self._newcomers:
            self._regulars[tenant] = self._newcomers.pop(tenant)
        self._regulars.move_to_end(tenant)


class Backlog:
    def __init__(self, look_ahead: int = _STRAND_LOOK_AHEAD) -> None:
        self._look_ahead = look_ahead
        self._strands: dict[StrandKey, Strand] = {}
        self._turns: dict[Lane, list[_Turns]] = {}
        self._names: dict[Lane, Counter[str]] = {}
        self._held = 0

    def lanes(self) -> list[Lane]:
        return list(self._turns)

    def names(self, lane: Lane) -> Iterable[str]:
        return self._names.get(lane, ())

    def discover(self, key: StrandKey) -> None:
        """Note that SQL has ready tasks in this strand."""
        self._open(key, known_to=0)

    def add(self, key: StrandKey, entry: Entry) -> None:
        strand = self._strands.get(key) or self._open(key, known_to=math.inf)
        if entry.seq > strand.known_to:
            return
        bisect.insort(strand.entries, entry)
        self._held += 1
        size = len(strand.entries)
        if size > self._look_ahead or (size > 1 and self._held > _TOTAL_LOOK_AHEAD):
            strand.known_to = strand.entries.pop().seq - 1
            self._held -= 1

    def remove(self, key: StrandKey, seq: int) -> None:
        if strand := self._strands.get(key):
            index = bisect.bisect_left(strand.entries, (seq,))
            if index < len(strand.entries) and strand.entries[index].seq == seq:
                del strand.entries[index]
                self._held -= 1
                self._close_if_spent(strand)

    def behind(self, task: TaskRecord) -> int:
        """How many tasks are known to go out before this one. There may be many more."""
        strand = self._strands.get(locate(task)[0])
        return bisect.bisect_left(strand.entries, (task.seq,)) if strand else 0

    def first(self, lane: Lane, names: Container[str]) -> Strand | None:
        """Return the strand whose turn it is. If it has no entries, `extend` it and ask again."""
        for tenants in filter(None, reversed(self._turns.get(lane, ()))):
            for strands in tenants:
                best = None
                for name, strand in strands.items():
                    if name in names:
                        if not strand.entries:
                            return strand
                        if best is None or strand.entries[0] < best.entries[0]:
                            best = strand
                if best is not None:
                    return best
        return None

    def take(self, strand: Strand) -> Entry:
        """Take the strand's oldest task, and send its tenant to the back of the line."""
        key = strand.key
        self._turns[key.lane][key.priority].served(key.tenant)
        entry = strand.entries.pop(0)
        self._held -= 1
        self._close_if_spent(strand)
        return entry

    def to_read(self, strand: Strand, names: Container[str]) -> tuple[list[Strand], int]:
        """Return `strand` and the empty ones that follow it, and how many rows to read of each."""
        tenants = self._turns[strand.key.lane][strand.key.priority]
        others = [
            other
            for strands in islice(tenants, 100)
            for name, other in strands.items()
            if name in names and not other.entries and other is not strand
        ]
        return [strand, *others], max(2, self._look_ahead // 2 // len(tenants))

    def is_incomplete(self, strand: Strand) -> bool:
        """Whether this is one of our strands, and SQL may have more of it."""
        return self._strands.get(strand.key) is strand and strand.known_to != math.inf

    def extend(self, strand: Strand, entries: list[Entry], known_to: float) -> None:
        strand.entries += entries
        strand.known_to = known_to
        self._held += len(entries)
        self._close_if_spent(strand)

    def _open(self, key: StrandKey, known_to: float) -> Strand:
        strand = self._strands[key] = Strand(key, known_to)
        if key.lane not in self._turns:
            self._turns[key.lane] = [_Turns() for _ in PRIORITIES]
            self._names[key.lane] = Counter()
        self._turns[key.lane][key.priority].join(strand, is_new=known_to == math.inf)
        self._names[key.lane][key.name] += 1
        return strand

    def _close_if_spent(self, strand: Strand) -> None:
        if strand.entries or strand.known_to != math.inf:
            return
        lane, priority, _, name = strand.key
        del self._strands[strand.key]
        self._turns[lane][priority].leave(strand.key)
        names = self._names[lane]
        names[name] -= 1
        if not names[name]:
            del names[name]
        if not names:
            del self._turns[lane], self._names[lane]
