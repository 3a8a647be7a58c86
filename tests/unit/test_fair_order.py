import itertools
from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from synthorg.dispatch.fair_queue import FairQueue, QueuedTask, SubQueueKey
from synthorg.dispatch.window import Window

LANE = ("default", "standard")
NAMES = {"x", "y"}


class Line:
    """A backlog with a short look-ahead, over a dictionary in the place of SQL."""

    def __init__(self):
        self.ready = {}
        self._seqs = itertools.count(1)
        self.restart()

    def restart(self):
        self.window = Window(FairQueue(look_ahead=3), lambda: 0)
        for key in set(self.ready.values()):
            self.window.fair_queue.discover(key)

    def submit(self, tenant, priority=1, name="x"):
        seq = next(self._seqs)
        self.ready[seq] = SubQueueKey(LANE, priority, tenant, name)
        self.window.fair_queue.add(self.ready[seq], QueuedTask(seq, str(seq), 0))

    def cancel(self, seq):
        self.window.fair_queue.remove(self.ready.pop(seq), seq)

    def take(self):
        fair_queue = self.window.fair_queue
        while (sub_queue := fair_queue.first(LANE, NAMES)) and not sub_queue.entries:
            sub_queues, rows = fair_queue.to_read(sub_queue, NAMES)
            for each in sub_queues:
                seqs = [s for s, key in self.ready.items() if key == each.key and s > each.known_to]
                self.window.extend(each, [QueuedTask(s, str(s), 0) for s in seqs[:rows]], rows)
        seq = fair_queue.take(sub_queue).seq
        return seq, self.ready.pop(seq)

    def tenants(self, count):
        return [self.take()[1].tenant for _ in range(count)]


TASKS = st.tuples(st.sampled_from("abc"), st.integers(0, 3), st.sampled_from("xy"))


@given(st.lists(TASKS | TASKS | st.sampled_from(["take", "cancel", "restart"]), max_size=80))
def test_each_task_goes_out_once_by_priority_and_then_its_tenants_oldest(steps):
    line = Line()
    for step in steps + ["take"] * len(steps):
        if isinstance(step, tuple):
            line.submit(*step)
        elif step == "restart":
            line.restart()
        elif line.ready and step == "cancel":
            line.cancel(list(line.ready)[len(line.ready) // 2])
        elif line.ready:
            seq, key = line.take()
            for other, its in line.ready.items():
                assert its.priority <= key.priority
                assert (its.priority, its.tenant) != (key.priority, key.tenant) or other > seq
    assert line.ready == {}


@given(st.lists(st.sampled_from("abcde"), max_size=60), st.booleans())
def test_tenants_with_work_left_are_never_more_than_one_turn_apart(tenants, restart):
    line, served = Line(), Counter()
    for tenant in tenants:
        line.submit(tenant)
    if restart:
        line.restart()
    while line.ready:
        served.update(line.tenants(1))
        waiting = {key.tenant for key in line.ready.values()}
        assert all(max(served.values()) - served[tenant] <= 1 for tenant in waiting)


def test_a_new_tenant_does_not_wait_for_a_round_of_a_thousand_others():
    line = Line()
    for n in range(2000):
        line.submit(f"t{n % 1000}")
    line.tenants(1200)
    line.submit("new")
    assert line.tenants(1) == ["new"]


def test_a_tenant_that_submits_one_at_a_time_gets_no_more_than_its_share():
    line, served = Line(), Counter()
    for tenant in "ab" * 40:
        line.submit(tenant)
    for _ in range(60):
        if "drip" not in {key.tenant for key in line.ready.values()}:
            line.submit("drip")
        served.update(line.tenants(1))
    assert served == {"a": 20, "b": 20, "drip": 20}


def test_a_stream_of_newcomers_starves_nobody_and_is_forgotten():
    line, served = Line(), Counter()
    for _ in range(100):
        line.submit("old")
    for n in range(450):
        line.submit(f"new{n}")
        served.update(line.tenants(1))
    assert served["old"] >= 50
    assert len(line.window.fair_queue._round_robins[LANE][1]) < 100
