"""A short chaos run, and proof that its checks can fail."""

import copy
import dataclasses

from tests.chaos import checks, faults
from tests.chaos.run import Options, run

SMALL = Options(lease=0.8, processes=(1, 1))


def test_without_fencing_a_stale_run_s_result_is_stored(tmp_path):
    options = dataclasses.replace(
        SMALL, tasks=1, faults=1, only=["freeze_host"], sabotage="fencing"
    )
    found = checks.violations(run(tmp_path, options))
    assert any("extra0" in each for each in found["the_result_is_that_of_the_current_lease"])


def test_without_the_outbox_a_wipe_loses_tasks(tmp_path):
    options = dataclasses.replace(
        SMALL, tasks=1, faults=1, only=["wipe_broker"], sabotage="outbox", patience=3
    )
    found = checks.violations(run(tmp_path, options))
    assert any(each.endswith("is still queued") for each in found["nothing_accepted_is_lost"])


def test_every_promise_holds_through_each_kind_of_fault(tmp_path, subtests):
    kinds = faults.kinds_for(cluster=False)
    evidence = run(tmp_path, dataclasses.replace(SMALL, tasks=600, faults=len(kinds)))
    print(checks.summary(evidence))
    assert checks.violations(evidence) == {}
    assert {fault.kind for fault in evidence.faults} == set(kinds)

    assert {check for check, _ in FORGERIES} == set(checks.CHECKS)
    for check, forge in FORGERIES:
        with subtests.test(forge.__name__):
            forge(forged := copy.deepcopy(evidence))
            assert list(check(forged))


#: Ways to falsify a good run's evidence, each with the check that must notice.
FORGERIES = []


def caught_by(check):
    return lambda forge: FORGERIES.append((check, forge))


def completed(evidence, **having):
    """Yield the completed tasks whose submissions have these fields, with any value for `...`."""
    for task_id, fields in evidence.ledger.accepted.items():
        fits = all(key in fields and value in (..., fields[key]) for key, value in having.items())
        if fits and evidence.tasks[task_id].status == "completed":
            yield evidence.tasks[task_id]


@caught_by(checks.nothing_accepted_is_lost)
def a_task_vanishes(evidence):
    del evidence.tasks[next(completed(evidence)).id]


@caught_by(checks.nothing_is_invented)
def a_repeated_request_makes_a_second_task(evidence):
    evidence.tasks["twin"] = dataclasses.replace(next(completed(evidence)), id="twin")


@caught_by(checks.one_final_state_for_each_submission_or_replay)
def a_task_completes_twice(evidence):
    events = next(completed(evidence)).events
    events.append(dataclasses.replace(events[-1], version=events[-1].version + 1))


@caught_by(checks.one_final_state_for_each_submission_or_replay)
def a_replay_is_forgotten(evidence):
    evidence.ledger.replays_granted[next(completed(evidence, name="work")).id] += 1


@caught_by(checks.cancels_hold)
def a_cancelled_task_completes(evidence):
    evidence.ledger.cancels[next(completed(evidence)).id] = True


@caught_by(checks.each_run_has_a_lease_of_its_own)
def a_redelivery_starts_a_second_run(evidence):
    next(completed(evidence)).leases[-1].runs *= 2


@caught_by(checks.the_result_is_that_of_the_current_lease)
def a_result_changes(evidence):
    evidence.ledger.results_seen[next(completed(evidence)).id] = "another"


@caught_by(checks.attempts_are_counted)
def an_attempt_too_many(evidence):
    next(task for task in completed(evidence) if task.of_type("retrying")).max_attempts = 1


@caught_by(checks.no_finished_step_is_repeated)
def a_step_is_paid_for_again(evidence):
    runs = (task.leases[-1].runs[0] for task in completed(evidence, name="steps"))
    next(each for each in runs if "one" not in each.paid).paid.append("one")


@caught_by(checks.dependants_follow_their_needs)
def a_dependant_starts_first(evidence):
    next(completed(evidence, depends_on=...)).leases[0].start.id = 0


@caught_by(checks.nothing_starts_early)
def a_delay_is_ignored(evidence):
    task = next(completed(evidence, delay=...))
    task.leases[0].start.at = task.events[0].at


@caught_by(checks.one_task_for_each_tick)
def a_tick_fires_twice(evidence):
    evidence.tasks["twin"] = next(task for task in evidence.tasks.values() if task.metadata)


@caught_by(checks.no_limit_is_exceeded)
def runs_under_one_key_overlap(evidence):
    for task in completed(evidence, concurrency_key=...):
        task.leases[-1].runs[0].began = 0


@caught_by(checks.no_limit_is_exceeded)
def a_rate_is_ignored(evidence):
    for task in list(completed(evidence))[:10]:
        task.queue, task.leases[0].start.at = "paced", 1


@caught_by(checks.the_counts_are_right)
def a_count_drifts(evidence):
    evidence.counts["completed"] += 1000


@caught_by(checks.no_orphan_crash_or_server_error)
def a_process_is_left(evidence):
    evidence.mishaps.append("an orphan is left")
