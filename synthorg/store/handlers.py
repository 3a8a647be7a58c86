"""The handlers that workers have announced."""

import msgspec

from synthorg.store.database import Sql, upsert
from synthorg.tasks.protocol import HandlerSpec


def load(sql: Sql) -> dict[str, tuple[HandlerSpec, float]]:
    rows = sql.rows("SELECT name, spec, announced_at FROM handlers")
    return {name: (msgspec.json.decode(spec, type=HandlerSpec), at) for name, spec, at in rows}


def save(sql: Sql, specs: list[tuple[HandlerSpec, float]]) -> None:
    rows = [(spec.name, msgspec.json.encode(spec).decode(), at, at) for spec, at in specs]
    upsert(sql, "handlers", "name", ("name", "spec", "announced_at", "seen_at"), rows)


def unseen_since(sql: Sql, cutoff: float) -> list[str]:
    return sql.column("SELECT name AS found FROM handlers WHERE seen_at < ?", cutoff)


def mark_seen(sql: Sql, names: list[str], now: float) -> None:
    sql.execute("UPDATE handlers SET seen_at = ? WHERE name IN ??", now, names)


def with_tasks(sql: Sql, names: list[str]) -> list[str]:
    return sql.column("SELECT DISTINCT name AS found FROM task_counts WHERE name IN ??", names)


def delete(sql: Sql, names: list[str]) -> None:
    sql.execute("DELETE FROM handlers WHERE name IN ??", names)
