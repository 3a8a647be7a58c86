"""What the store needs of a database."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

from synthorg.tasks.validation import MIB

P = ParamSpec("P")
T = TypeVar("T")

Row = tuple[Any, ...]
Values = Sequence[object]
#: Further columns, with the value that each has in all of the rows.
Shared = Mapping[str, object]
NOTHING_SHARED: Shared = MappingProxyType({})
R = TypeVar("R", bound=Row)

#: A page ends early once it holds this much, so that large values cannot exhaust memory.
PAGE_BYTES = 16 * MIB


class Sql(Protocol):
    """One connection. Statements use `?` for a value, and `IN ??` for a list of values."""

    def rows(self, statement: str, *values: object) -> Iterator[Row]: ...

    def rows_each(self, statement: str, each: Sequence[Values]) -> list[list[Row]]:
        """Run one query for each set of values, without waiting for the answers in between."""

    def page(self, statement: str, *values: object) -> list[Row]:
        """Return as many of the rows as make a page. The rest are never held in memory."""

    def column(self, statement: str, *values: object) -> list[Any]:
        """Return the single column, named `found`, of a query that may take long."""

    def execute(self, statement: str, *values: object) -> int:
        """Return the number of rows changed."""

    def insert(
        self,
        table: str,
        columns: Sequence[str],
        rows: Sequence[Values],
        conflict: str = "",
        shared: Shared = NOTHING_SHARED,
    ) -> None:
        """`conflict` is an ON CONFLICT clause. No two of the rows may conflict with each other."""

    def update(
        self,
        table: str,
        columns: Sequence[str],
        key: Sequence[str],
        rows: Sequence[Values],
        shared: Shared = NOTHING_SHARED,
    ) -> None:
        """Each row has the new values of `columns`, and then its `key`."""


Operation = Callable[Concatenate[Sql, P], T]


class Database(Protocol):
    """A transient error, such as a full disk or a lost connection, is `Unavailable`."""

    async def open(self) -> None:
        """Connect and migrate. A database from a newer version is refused untouched."""

    async def close(self) -> None: ...

    async def begin(self) -> None:
        """Start the writer's transaction."""

    async def on_writer(self, operation: Operation[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Read or write on the writer's connection, in its transaction if one is open."""

    async def commit(self) -> None:
        """Return once the transaction is on disk."""

    async def rollback(self) -> None: ...

    async def read(self, operation: Operation[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run a read whose cost is bounded by an index and a limit, on one snapshot."""

    async def scan(self, operation: Operation[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run a read that may go through many rows to return few."""


def up_to_a_page(rows: Iterable[R]) -> Iterator[R]:
    size = 0
    for row in rows:
        yield row
        for value in row:
            if type(value) is str or type(value) is bytes:
                size += len(value)
        if size > PAGE_BYTES:
            return


def where(conditions: dict[str, object]) -> tuple[str, list[object]]:
    """Join the conditions whose value is not None. Each has one placeholder."""
    provided = {text: value for text, value in conditions.items() if value is not None}
    return " AND ".join(provided) or "1 = 1", list(provided.values())


def upsert(sql: Sql, table: str, key: str, columns: Sequence[str], rows: Sequence[Values]) -> None:
    updates = ", ".join(f"{name} = excluded.{name}" for name in columns)
    sql.insert(table, columns, rows, f"ON CONFLICT ({key}) DO UPDATE SET {updates}")
