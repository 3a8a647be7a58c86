import itertools
import math
from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from synthorg.dispatch.fair_queue import FairQueue
from synthorg.dispatch.rotation import key_of
from synthorg.tasks.record import TaskRecord


class Line:
    """A fair queue with a short look-ahead, over a dictionary in the place of SQL."""

    def __init__(self):
        self.ready = {}
        self._seqs = itertools.count(1)
        self.restart()

    def restart(self):
        self.fair_queue = FairQueue(look_ahead=3)
        for key in sorted(set(map(key_of, self.ready.values()))):
            self.fair_queue.discover(key)
        self.rotation = self.fair_queue.add_rotation(lambda _key: True)

    def submit(self, tenant, priority=1, name="x", queue="default"):
        seq = next(self._seqs)
        route = (queue, "standard", priority, 3, None, 1.0)
        task = TaskRecord(
            seq, str(seq), name, tenant, None, None, 0, None, 0, 0.0, "{}", *route, 1, 0
        )
        self.ready[seq] = task
        self.fair_queue.add([task])

    def cancel(self, seq):
        self.fair_queue.remove([self.ready.pop(seq)])

    def take(self):
        while not (sub_queue := next(self.rotation.lanes()).first()).tasks:
            sub_queues, rows = self.fair_queue.to_read(sub_queue)
            for each in sub_queues:
                own = [task for task in self.ready.values() if key_of(task) == each.key]
                read = [task for task in own if task.seq > each.known_to][:rows]
                self.fair_queue.extend(each, read, read[-1].seq if len(read) == rows else math.inf)
        (task,) = self.fair_queue.take(self.rotation, sub_queue)
        return task.seq, self.ready.pop(task.seq)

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
    assert len(next(line.rotation.lanes()).by_priority[1]) < 100


def test_queues_of_one_priority_take_turns():
    line = Line()
    for queue in "aaabbc":
        line.submit("", queue=queue)
    assert "".join(line.take()[1].queue for _ in range(6)) == "abcaba"


def test_a_higher_priority_in_another_queue_goes_first_and_does_not_starve_the_lower():
    line = Line()
    for _ in range(100):
        line.submit("", priority=0, queue="low")
        line.submit("", priority=3, queue="high")
    queues = [line.take()[1].queue for _ in range(64)]
    assert queues == (["high"] * 15 + ["low"]) * 4
