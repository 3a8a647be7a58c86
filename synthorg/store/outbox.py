"""Messages that are owed to the broker. Their table is called `pending`."""

from synthorg.store.database import Sql
from synthorg.tasks.record import OutboxMessage


def pending(sql: Sql, limit: int) -> list[OutboxMessage]:
    rows = sql.page("SELECT seq, kind, about, body FROM notices ORDER BY seq LIMIT ?", limit)
    return [OutboxMessage(*row) for row in rows]


def delete(sql: Sql, seqs: list[int]) -> None:
    sql.execute("DELETE FROM notices WHERE seq IN ??", seqs)


def count(sql: Sql) -> int:
    ((count,),) = sql.rows("SELECT COUNT(*) FROM notices")
    return int(count)
