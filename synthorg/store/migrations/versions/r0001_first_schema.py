"""The first schema. The comments in synthorg/tasks/record.py explain the columns."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

# Only a key declared as exactly INTEGER is SQLite's row id.
SEQ = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
BIG, INT, REAL = sa.BigInteger(), sa.Integer(), sa.Double[float]()
# Text sorts by its bytes in both databases, whatever the server's locale.
TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def table(table_name: str, key: str, /, **columns: Any) -> sa.Table:
    """Create a table. A column given as `(type, None)` may be null."""
    return op.create_table(
        table_name,
        *(
            sa.Column(name, kind[0], nullable=True)
            if isinstance(kind, tuple)
            else sa.Column(name, kind, nullable=False, autoincrement=False)
            for name, kind in columns.items()
        ),
        sa.PrimaryKeyConstraint(*key.split()),
    )


def index(name: str, on: str, columns: str, where: str = "", *, unique: bool = False) -> None:
    only = sa.text(where) if where else None
    op.create_index(
        name, on, columns.split(), unique=unique, sqlite_where=only, postgresql_where=only
    )


def then_by(columns: str, key: str) -> str:
    """End an index with its table's key, as SQLite does by itself."""
    return columns if op.get_bind().dialect.name == "sqlite" else f"{columns} {key}"


def upgrade() -> None:
    _tasks()
    _task_parts()
    _dead_letters()
    _settings()
    table("counters", "id", id=INT, next_seq=BIG, next_event=BIG, commits=BIG, epoch=BIG)
    op.execute("INSERT INTO counters VALUES (1, 1, 1, 0, 0)")
    table("writer_lease", "id", id=INT, epoch=BIG, holder=TEXT, address=TEXT, ends_at=REAL)
    op.execute("INSERT INTO writer_lease VALUES (1, 0, '', '', 0)")


def _tasks() -> None:
    table(
        "tasks",
        "seq",
        seq=SEQ,
        id=TEXT,
        name=TEXT,
        tenant=TEXT,
        idempotency_key=(TEXT, None),
        concurrency_key=(TEXT, None),
        fingerprint=BIG,
        parent_id=(TEXT, None),
        publish_result=INT,
        created_at=REAL,
        requested=TEXT,
        queue=TEXT,
        tier=TEXT,
        priority=INT,
        max_attempts=INT,
        timeout=(REAL, None),
        backoff=REAL,
        concurrency_limit=INT,
        tokens=BIG,
        status=TEXT,
        hold=(TEXT, None),
        run_at=(REAL, None),
        version=BIG,
        attempt=INT,
        forgiven=INT,
        worker_id=(TEXT, None),
        lease=(TEXT, None),
        last_lease=(TEXT, None),
        last_outcome=(TEXT, None),
        isolate=INT,
        unmet=INT,
        broken=INT,
        steps=INT,
        tokens_used=(BIG, None),
        progress=(TEXT, None),
        error=(TEXT, None),
        reason=(TEXT, None),
        queued_at=(REAL, None),
        started_at=(REAL, None),
        finished_at=(REAL, None),
    )
    ready = "status = 'queued' AND hold IS NULL"
    keyed = "idempotency_key IS NOT NULL"
    index("tasks_by_id", "tasks", "id", unique=True)
    index("tasks_by_key", "tasks", "idempotency_key tenant", keyed, unique=True)
    index("tasks_by_status", "tasks", "status queue name seq")
    index("tasks_by_tenant", "tasks", "tenant seq", "tenant <> ''")
    index("tasks_by_parent", "tasks", "parent_id seq", "parent_id IS NOT NULL")
    index("tasks_ready", "tasks", "queue tier priority tenant name seq", ready)
    index("tasks_held_for_time", "tasks", then_by("run_at", "seq"), "hold = 'time'")
    index("tasks_held_for_handler", "tasks", "name seq", "hold = 'handler'")
    index(
        "tasks_held_for_key",
        "tasks",
        "tenant concurrency_key concurrency_limit seq",
        "hold = 'concurrency_key' AND concurrency_limit < 2",
    )
    index(
        "tasks_held_for_shared_key",
        "tasks",
        "tenant concurrency_key concurrency_limit priority seq",
        "hold = 'concurrency_key' AND concurrency_limit <> 1",
    )
    index(
        "tasks_admitted",
        "tasks",
        "concurrency_key tenant",
        "concurrency_key IS NOT NULL AND COALESCE(hold, status) = 'queued'",
    )
    index("tasks_stopping", "tasks", "status lease", "status = 'cancelled' AND lease IS NOT NULL")
    index(
        "tasks_finished", "tasks", then_by("status finished_at", "seq"), "finished_at IS NOT NULL"
    )
    table("task_counts", "status queue name", status=TEXT, queue=TEXT, name=TEXT, count=BIG)


def _task_parts() -> None:
    table(
        "task_inputs",
        "seq",
        seq=SEQ,
        args=TEXT,
        kwargs=TEXT,
        metadata=TEXT,
        depends_on=(TEXT, None),
        trace=(TEXT, None),
        delay=(REAL, None),
    )
    table("task_results", "seq", seq=SEQ, result=TEXT)
    table(
        "events",
        "id",
        id=SEQ,
        task_seq=BIG,
        at=REAL,
        type=TEXT,
        status=TEXT,
        attempt=INT,
        version=BIG,
        worker_id=(TEXT, None),
        detail=(TEXT, None),
    )
    index("events_by_task", "events", then_by("task_seq", "id"))
    table("steps", "task_seq name", task_seq=BIG, name=TEXT, place=INT, result=TEXT)
    index("steps_in_order", "steps", "task_seq place")
    table(
        "dependencies",
        "task_seq place",
        task_seq=BIG,
        place=INT,
        needs_seq=BIG,
        needs_id=TEXT,
        seen=TEXT,
        due=INT,
    )
    index("dependencies_by_need", "dependencies", "needs_seq")
    index("dependencies_due", "dependencies", "due task_seq", "due = 1")


def _dead_letters() -> None:
    table(
        "dead_letters",
        "seq",
        seq=SEQ,
        id=TEXT,
        task_seq=(BIG, None),
        task_id=(TEXT, None),
        name=(TEXT, None),
        queue=(TEXT, None),
        reason=TEXT,
        created_at=REAL,
        subject=(TEXT, None),
        raw_size=(BIG, None),
        error=TEXT,
        raw=(sa.LargeBinary(), None),
    )
    index("dead_letters_by_id", "dead_letters", "id", unique=True)
    index("dead_letters_by_task", "dead_letters", "task_id")
    index("dead_letters_by_cause", "dead_letters", "reason name")
    index("dead_letters_without_task", "dead_letters", "created_at", "task_seq IS NULL")
    table(
        "replays",
        "seq",
        seq=SEQ,
        dead_letter_id=TEXT,
        task_id=TEXT,
        name=TEXT,
        reason=TEXT,
        actor=TEXT,
        created_at=REAL,
    )
    index("replays_by_age", "replays", "created_at")
    table("notices", "seq", seq=SEQ, kind=TEXT, about=TEXT, body=TEXT)


def _settings() -> None:
    table("handlers", "name", name=TEXT, spec=TEXT, announced_at=REAL)
    table("paused_queues", "name", name=TEXT)
    table("buckets", "name", name=TEXT, level=REAL, at=REAL)
    table(
        "schedules",
        "name",
        name=TEXT,
        spec=TEXT,
        app=(TEXT, None),
        next_at=(REAL, None),
        last_tick=(REAL, None),
        last_task_id=(TEXT, None),
        last_error=(TEXT, None),
    )
    table(
        "app_revisions",
        "app revision",
        app=TEXT,
        revision=TEXT,
        seq=BIG,
        applied=INT,
        handlers=TEXT,
    )
