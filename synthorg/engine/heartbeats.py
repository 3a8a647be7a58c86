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
    for task_id, lease in beat.leases:
        task = state.leases.renew(task_id, lease)
        if task is None:
            response.revoked.append(lease)
        elif task.status == "cancelled":
            response.cancelled.append(lease)
    if worker is not None:
        worker.last_heartbeat = state.leases.time
        if worker.accepting != beat.accepting:
            state.fleet.set_accepting(worker, beat.accepting)
        response.lanes = state.fleet.lanes_of(worker)
    return response
