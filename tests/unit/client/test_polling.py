"""Which tasks a wait asks about, and when."""

from msgspec import Raw

from synthorg.client.polling import Poller
from synthorg.client.target import RawOutcome
from synthorg.errors import Unavailable


def poll_once(poller, pending, running, now):
    poll = poller.next_poll(len(pending), now)
    ids = poll.select(pending)
    outcomes = [RawOutcome(i, "running" if i in running else "completed", Raw()) for i in ids]
    for task_id, _ in poller.record_response(poll, ids, outcomes, now):
        del pending[task_id]


def test_sweeps_find_every_result_behind_slow_tasks():
    poller, pending, running = Poller(0), dict.fromkeys(range(20_000)), set(range(0, 20_000, 2))
    running |= set(range(100))
    for step in range(10):
        poll_once(poller, pending, running, now=100 + step)
    assert set(pending) == running


def test_a_lone_wait_is_a_long_poll_unless_others_may_join_it():
    assert Poller(0).next_poll(1, 100).wait == 25
    assert Poller(0).next_poll(1, 100, expect_more=True).wait == 1


def test_an_outage_pauses_requests_until_one_is_answered():
    poller = Poller(0)
    poller.record_outage(Unavailable("down"), 1)
    assert poller.pause(1) == 0.25
    poll_once(poller, {"a": None}, set(), now=2)
    assert (poller.outage, poller.pause(2)) == (None, 0)
