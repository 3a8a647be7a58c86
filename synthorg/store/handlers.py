"""The handlers that workers have announced."""

import msgspec

from synthorg.store.database import Sql, upsert
from synthorg.tasks.protocol import HandlerSpec


def load(sql: Sql) -> dict[str, tuple[HandlerSpec, float]]:
    rows = sql.rows("SELECT name, spec, announced_at FROM handlers")
    return {name: (msgspec.json.decode(spec, type=HandlerSpec), at) for name, spec, at in rows}


def save(sql: Sql, specs: list[HandlerSpec], now: float) -> None:
    rows = {spec.name: (spec.name, msgspec.json.encode(spec).decode(), now) for spec in specs}
    upsert(sql, "handlers", "name", ("name", "spec", "announced_at"), list(rows.values()))
