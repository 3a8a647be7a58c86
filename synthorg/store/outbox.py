"""Messages that are owed to the broker. Their table is called `notices`."""

from synthorg.store.database import Sql
from synthorg.tasks.record import Notice


def notices(sql: Sql, limit: int) -> list[Notice]:
    rows = sql.page("SELECT seq, kind, about, body FROM notices ORDER BY seq LIMIT ?", limit)
    return [Notice(*row) for row in rows]


def delete_notices(sql: Sql, seqs: list[int]) -> None:
    sql.execute("DELETE FROM notices WHERE seq IN ??", seqs)


def notices_owed(sql: Sql) -> int:
    ((count,),) = sql.rows("SELECT COUNT(*) FROM notices")
    return int(count)
