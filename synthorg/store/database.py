"""What the store needs of a database."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

Row = tuple[Any, ...]


class Sql(Protocol):
    """One connection. Statements use `?` for a value, and `IN ??` for a list of values."""

    def rows(self, statement: str, *values: object) -> Iterator[Row]: ...

    def column(self, statement: str, *values: object) -> list[Any]:
        """Return the single column, named `found`, of a query that may take long."""

    def execute(self, statement: str, *values: object) -> int:
        """Return the number of rows changed."""

    def execute_many(self, statement: str, rows: Iterable[Sequence[object]]) -> None: ...


Operation = Callable[Concatenate[Sql, P], T]


class Database(Protocol):
    """A trouble that can pass, such as a full disk or a lost connection, is `Unavailable`."""

    async def open(self) -> None:
        """Connect and migrate. A database from a newer version is refused untouched."""

    async def close(self) -> None: ...

    async def begin(self) -> None:
        """Start the writer's transaction."""

    async def write(self, operation: Operation[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run on the writer's connection, in its transaction if one is open."""

    async def commit(self) -> None:
        """Return once the transaction is on disk."""

    async def rollback(self) -> None: ...

    async def read(self, operation: Operation[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run a read whose cost is bounded by an index and a limit, on one snapshot."""

    async def scan(self, operation: Operation[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run a read that may go through many rows to return few."""


def insert_into(table: str, columns: Sequence[str]) -> str:
    return f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})"


def where(conditions: dict[str, object]) -> tuple[str, list[object]]:
    """Join the conditions whose value is not None. Each has one placeholder."""
    given = {text: value for text, value in conditions.items() if value is not None}
    return " AND ".join(given) or "1 = 1", list(given.values())
