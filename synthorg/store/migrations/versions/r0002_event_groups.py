"""Events that many tasks share, the size of a task's input, and handlers' versions.

The comments in synthorg/tasks/record.py explain the tasks' columns.
"""

import time

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def index(name: str, columns: str, where: str) -> None:
    only = sa.text(where)
    op.create_index(name, "tasks", columns.split(), sqlite_where=only, postgresql_where=only)


def upgrade() -> None:
    op.add_column("tasks", sa.Column("input_kib", sa.Integer(), nullable=False, server_default="0"))
    op.add_column("tasks", sa.Column("unfit", TEXT, nullable=False, server_default=""))
    for event in ("submitted", "started", "completed"):
        op.add_column("tasks", sa.Column(f"{event}_event", sa.BigInteger()))
    size = "(length(args) + length(kwargs) + length(metadata)) / 1024"
    op.execute(
        f"UPDATE tasks SET input_kib = (SELECT {size} FROM task_inputs i WHERE i.seq = tasks.seq)"
        " WHERE status NOT IN ('completed', 'cancelled')"
        f" AND (SELECT {size} FROM task_inputs i WHERE i.seq = tasks.seq) > 0"
    )

    # A row with `task_seqs` stands for one event of each of those tasks, `remaining` of which
    # have not been deleted. Its `task_seq` is 0.
    op.add_column("events", sa.Column("task_seqs", TEXT))
    op.add_column("events", sa.Column("remaining", sa.Integer()))

    op.add_column("handlers", sa.Column("seen_at", sa.Double()))
    op.execute(f"UPDATE handlers SET seen_at = {time.time()}")

    op.drop_index("tasks_ready")
    ready = "status = 'queued' AND hold IS NULL"
    index("tasks_ready", "queue tier priority tenant name unfit seq", ready)
    op.drop_index("tasks_held_for_time")
    index("tasks_held_for_time", "run_at seq queue priority hold", "hold = 'time'")
