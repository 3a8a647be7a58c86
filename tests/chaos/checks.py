"""The promises, each as a function from the evidence to the ways in which it was broken."""

import math
from collections import Counter, defaultdict
from datetime import datetime
from itertools import pairwise

from tests.chaos.workload import ROUTING, SCHEDULES
from tests.support.system import FINAL

CHECKS = []

#: A start may be granted this long before its bucket has room, and then waits in its worker.
_LEAD = 0.05
#: The reasons for which a task fails when its last attempt does.
_SPENT = ("max_attempts", "timeout", "worker_lost", "lease_expired", "worker_stopped")


def _check(function):
    CHECKS.append(function)
    return function


def violations(evidence):
    return {check.__name__: found for check in CHECKS if (found := list(check(evidence)))}


def _accepted(evidence):
    for task_id, submission in evidence.ledger.accepted.items():
        if task := evidence.tasks.get(task_id):
            yield task, submission


def _tick(task):
    due = task.metadata.get("scheduled_for")
    return due and datetime.fromisoformat(due).timestamp()


@_check
def nothing_accepted_is_lost(evidence):
    for task_id in evidence.ledger.accepted.keys() - evidence.tasks.keys():
        yield f"{task_id} is not in the store"
    for task in evidence.tasks.values():
        if task.status not in FINAL and (_tick(task) or 0) < evidence.ledger.scheduled_until:
            yield f"{task.id} is still {task.status}"


@_check
def nothing_is_invented(evidence):
    yield from (f"{task_id} ran, and is not in the store" for task_id in evidence.unknown)
    for task in evidence.tasks.values():
        if task.id not in evidence.ledger.accepted and not _tick(task):
            yield f"{task.id} was never submitted"


@_check
def one_final_state_for_each_submission_or_replay(evidence):
    ledger = evidence.ledger
    for task in evidence.tasks.values():
        story = " ".join(event.type for event in task.events)
        if task.events[-1].status != task.status:
            yield f"{task.id} is {task.status}, after: {story}"
        for before, event in pairwise(task.events):
            again = event.type in ("replayed", "revived")
            if before.status in FINAL if not again else before.status != "failed":
                yield f"{task.id} went on from {before.status}: {story}"
            if event.version <= before.version:
                yield f"{task.id} went back to version {event.version}: {story}"
        replays = len(task.of_type("replayed"))
        if not ledger.replays_granted[task.id] <= replays <= ledger.replays_asked[task.id]:
            yield f"{task.id} has {replays} replays, which is not what its client was told"
        if task.letters != (task.status == "failed"):
            yield f"{task.id} is {task.status}, with {task.letters} dead letters"


@_check
def cancels_hold(evidence):
    cancels = evidence.ledger.cancels
    for task in evidence.tasks.values():
        if cancels.get(task.id) and task.status != "cancelled":
            yield f"{task.id} was cancelled, and is {task.status}"
        if task.status == "cancelled" and task.id not in cancels:
            yield f"nobody cancelled {task.id}"


@_check
def each_run_has_a_lease_of_its_own(evidence):
    for task in evidence.tasks.values():
        for run in task.strays:
            yield f"{task.id} ran as attempt {run.attempt} in {run.pids[0]} without a lease"
        for lease in task.leases:
            if lease.runs and lease.undone_for == "not_begun":
                yield f"{task.id} ran under a claim that was given back as not begun"
            if len(lease.runs) > 1:
                yield f"{task.id} ran {len(lease.runs)} times as attempt {lease.start.attempt}"
        for earlier, later in pairwise(task.leases):
            if earlier.end is None or earlier.end.id > later.start.id:
                yield f"{task.id} had two leases at once"


@_check
def the_result_is_that_of_the_current_lease(evidence):
    for task in evidence.tasks.values():
        last = [run.name for lease in task.leases[-1:] for run in lease.runs]
        if task.result not in (last if task.status == "completed" else [None]):
            yield f"{task.id} is {task.status} with {task.result}; its last lease ran {last}"
    for task_id, seen in evidence.ledger.results_seen.items():
        if (task := evidence.tasks.get(task_id)) and task.result != seen:
            yield f"{task_id} once had the result {seen}, and now has {task.result}"


@_check
def attempts_are_counted(evidence):
    for task, submission in _accepted(evidence):
        used = 0
        for event in task.events:
            used += (event.type == "started") - (event.type == "handed_back")
            is_forgiven = event.type == "handed_back" and event.detail.get("started", True)
            if used > task.max_attempts or (is_forgiven and task.max_attempts == 1):
                yield f"{task.id} went beyond its {task.max_attempts} attempts"
            if event.type == "failed":
                reason = event.detail["reason"]
                is_due = {"permanent_error": submission["name"] == "broken"}
                is_due |= dict.fromkeys(_SPENT, used == task.max_attempts)
                if not is_due.get(reason, reason == "dependency_failed"):
                    yield f"{task.id} failed for {reason} after {used} attempts"
                used = 0


@_check
def no_finished_step_is_repeated(evidence):
    for task in evidence.tasks.values():
        stored_at = {event.detail["name"]: event.id for event in task.of_type("step")}
        for lease in task.leases:
            for run in lease.runs:
                for name in run.paid:
                    if stored_at.get(name, math.inf) < lease.start.id:
                        yield f"{task.id} paid for step {name} again in attempt {run.attempt}"
                    if task.steps.get(name) == run.name and stored_at[name] > _end_id(lease):
                        yield f"{task.id} stored step {name} under a lease that had ended"
                for name, value in run.stepped.items():
                    if task.steps.get(name) != value:
                        yield f"{task.id} went on from a step {name} that is not the stored one"


def _end_id(lease):
    return lease.end.id if lease.end else math.inf


@_check
def dependants_follow_their_needs(evidence):
    for task, submission in _accepted(evidence):
        needs = [evidence.tasks[n] for n in submission.get("depends_on", ()) if n in evidence.tasks]
        for lease in task.leases:
            for need in needs:
                if need.status != "completed" or need.events[-1].id > lease.start.id:
                    yield f"{task.id} started before {need.id} completed"
            for run in lease.runs:
                if run.needs != [need.result for need in needs]:
                    yield f"{task.id} was given {run.needs} as the results of its needs"
        has_cause = any(need.status in ("failed", "cancelled") for need in needs)
        if task.reason == "dependency_failed" and not has_cause:
            yield f"{task.id} failed for a dependency, and none has failed"


@_check
def nothing_starts_early(evidence):
    for task, submission in _accepted(evidence):
        due = task.events[0].at + submission.get("delay", 0)
        for lease in task.leases:
            if lease.start.at < due - 0.001:
                yield f"{task.id} started {due - lease.start.at:.3f} s early"
            if lease.end and lease.end.type == "retrying":
                due = lease.end.at + lease.end.detail["delay"]


@_check
def one_task_for_each_tick(evidence):
    ledger, ticks = evidence.ledger, defaultdict(list)
    for task in evidence.tasks.values():
        if (due := _tick(task)) and due < ledger.scheduled_until:
            ticks[task.metadata["schedule"]].append(due)
    for name, every in SCHEDULES.items():
        times = sorted(ticks[name])
        for earlier, later in pairwise(times):
            if abs(later - earlier - every) > 0.001:
                yield f"{name} has ticks {later - earlier:.3f} s apart, not {every}"
        # Its first tick waits for a worker's word, and its last may be overtaken by the delete.
        if len(times) < (ledger.scheduled_until - ledger.scheduled_from - 10) / every:
            yield f"{name} fired only {len(times)} times"


def _limited(evidence):
    """Group the leases by each limit that is on them, with how many it allows at once."""
    groups = defaultdict(list)
    for task, submission in _accepted(evidence):
        if key := submission.get("concurrency_key"):
            groups[key, submission["concurrency_limit"]] += task.leases
        if most := ROUTING["rate_limits"].get(task.tier, {}).get("max_concurrent"):
            groups[task.tier, most] += task.leases
        if len(task.leases) > 1:
            groups[task.id, 1] += task.leases
    return groups.items()


def _peak(spans):
    edges = sorted(edge for a, b in spans if a < b for edge in ((a, +1), (b, -1)))
    peak = level = 0
    for _, change in edges:
        peak = max(peak, level := level + change)
    return peak


def _counts_until(evidence, lease, run):
    """A run counts until it ends, unless its worker was in no state to hear that it must."""
    if lease.end is None:
        return run.ended
    if run.ended == math.inf or lease.error in ("LeaseExpired", "WorkerLost"):
        return min(run.ended, lease.end.at)
    if lease.end.type == "cancelled":
        # The lease outlasts a cancel, and the history does not say if it then ran out.
        spared = not _was_struck(evidence, lease)
        return min(run.ended, lease.end.at + spared * evidence.lease_seconds / 2)
    return run.ended


def _was_struck(evidence, lease):
    slack = evidence.lease_seconds
    return any(
        lease.pid in fault.victims
        and fault.began - slack < lease.end.at
        and lease.start.at < fault.ended + slack
        for fault in evidence.faults
    )


@_check
def no_limit_is_exceeded(evidence):
    for (name, most), leases in _limited(evidence):
        if (peak := _peak((each.start.id, _end_id(each)) for each in leases)) > most:
            yield f"{name} allows {most} at once, and had {peak} leases"
        runs = [(r.began, _counts_until(evidence, each, r)) for each in leases for r in each.runs]
        if (peak := _peak(runs)) > most:
            yield f"{name} allows {most} at once, and had {peak} runs"
    for queue, limit in ROUTING["queue_limits"].items():
        tasks = (task for task in evidence.tasks.values() if task.queue == queue)
        rate, level, last = limit["per_minute"] / 60, limit["burst"], 0
        for at in sorted(lease.start.at for task in tasks for lease in task.leases):
            level, last = min(limit["burst"], level + (at - last) * rate) - 1, at
            if level < -rate * _LEAD - 0.01:
                yield f"{queue} started a task {-level / rate:.3f} s ahead of its rate"


@_check
def the_counts_are_right(evidence):
    stored = Counter(task.status for task in evidence.tasks.values())
    for status in ("failed", "cancelled"):
        if stored[status] != (said := evidence.counts[status]):
            yield f"/stats counts {said} {status}, and there are {stored[status]}"
    # Only a tick can come between the last look at the counts and the stop.
    late = sum((_tick(t) or 0) >= evidence.ledger.scheduled_until for t in evidence.tasks.values())
    if not 0 <= len(evidence.tasks) - (said := sum(evidence.counts.values())) <= late:
        yield f"/stats counts {said} tasks, and there are {len(evidence.tasks)}"


@_check
def no_orphan_crash_or_server_error(evidence):
    yield from evidence.mishaps


def summary(evidence):
    tasks = evidence.tasks.values()
    leases = [lease for task in tasks for lease in task.leases]
    events = Counter(event.type for task in tasks for event in task.events)
    errors = Counter(lease.error for lease in leases)
    blameless = [
        f"{task.id} at {datetime.fromtimestamp(lease.end.at).astimezone():%X}"
        for task in tasks
        for lease in task.leases
        if lease.error == "LeaseExpired" and not _was_struck(evidence, lease)
    ]

    def listed(counts):
        return ", ".join(f"{count} {name}" for name, count in sorted(counts.items()))

    return "\n".join(
        [
            f"{len(evidence.ledger.accepted)} tasks accepted, {len(evidence.faults)} faults, "
            f"{evidence.seconds:.0f} s",
            f"faults: {listed(Counter(fault.kind for fault in evidence.faults))}",
            f"tasks, with {sum(map(bool, map(_tick, tasks)))} ticks: "
            f"{listed(Counter(task.status for task in tasks))}",
            f"history: {listed(events)}",
            f"leases: {errors['WorkerLost']} ended by a crash, {errors['LeaseExpired']} ran out",
            # Not a violation: a machine that is busy enough starves heartbeats too.
            f"ran out on a worker that no fault touched: {len(blameless)} {blameless[:5] or ''}",
        ]
    )
