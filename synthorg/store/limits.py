"""What holds tasks back and must outlast a restart: paused queues, and token buckets."""

from synthorg.store.database import Sql, upsert


def paused_queues(sql: Sql) -> list[str]:
    return sql.column("SELECT name AS found FROM paused_queues")


def set_paused(sql: Sql, queue: str, paused: bool) -> None:
    if paused:
        upsert(sql, "paused_queues", "name", ("name",), [(queue,)])
    else:
        sql.execute("DELETE FROM paused_queues WHERE name = ?", queue)


def buckets(sql: Sql) -> dict[str, tuple[float, float]]:
    return {
        name: (level, at) for name, level, at in sql.rows("SELECT name, level, at FROM buckets")
    }


def save_buckets(sql: Sql, levels: list[tuple[str, float, float]]) -> None:
    upsert(sql, "buckets", "name", ("name", "level", "at"), levels)
