"""A worker's heartbeat: it renews leases, and learns its lanes and which runs to stop."""

from synthorg.engine.state import Memory
from synthorg.tasks.protocol import Heartbeat, Standing


def hear(memory: Memory, worker_id: str, beat: Heartbeat) -> Standing:
    """Renew the listed leases. This touches only memory, so it works while the store is down."""
    queue = memory.settings.queue
    member = memory.fleet.members.get(worker_id)
    standing = Standing(member is not None, queue.ack_wait_seconds, queue.heartbeat_interval)
    for task_id, lease in beat.leases:
        task = memory.leases.renew(task_id, lease, memory.heard)
        if task is None:
            standing.revoked.append(lease)
        elif task.status == "cancelled":
            standing.cancelled.append(lease)
    if member is not None:
        member.heard_at = memory.heard
        if member.accepting != beat.accepting:
            memory.fleet.set_accepting(member, beat.accepting)
        standing.lanes = memory.fleet.lanes_of(member)
    return standing
