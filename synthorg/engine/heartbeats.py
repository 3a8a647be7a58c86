"""A worker's heartbeat: it renews leases, and learns its lanes and which runs to stop."""

from synthorg.engine.state import EngineState
from synthorg.tasks.protocol import Heartbeat, HeartbeatResponse


def handle_heartbeat(state: EngineState, worker_id: str, beat: Heartbeat) -> HeartbeatResponse:
    """Renew the listed leases. This touches only memory, so it works while the store is down."""
    queue = state.settings.queue
    worker = state.fleet.workers.get(worker_id)
    response = HeartbeatResponse(
        worker is not None, queue.ack_wait_seconds, queue.heartbeat_interval
    )
    renewed = set()
    for task_id, lease in beat.leases:
        task = state.leases.renew(task_id, lease)
        if task is None:
            response.revoked.append(lease)
        elif task.status == "cancelled":
            response.cancelled.append(lease)
        else:
            renewed.add(task_id)
    for token in beat.takes:
        state.leases.renew_take(f"{token}.", is_abandoned=token in beat.abandoned)
    # A heartbeat that is late may still name a task under its earlier lease.
    state.leases.mark_unstarted(renewed - set(beat.unstarted), unstarted=False)
    state.leases.mark_unstarted(renewed.intersection(beat.unstarted))
    if worker is not None:
        worker.record_heartbeat(state.leases.time, accepting=beat.accepting)
        response.lanes = state.fleet.lanes_of(worker_id)
        response.takes = worker.announcement.takes
    return response
