import itertools

from hypothesis import given
from hypothesis import strategies as st

from synthorg.config.routing import RoutingRules
from synthorg.dispatch.limits import Limits, Load

LANE = ("default", "standard")
SLACK = 1e-6


def limits_of(now=0.0, saved=None, **limit):
    limits = Limits()
    limits.configure(RoutingRules(rate_limits={"standard": limit}), now, saved or {})
    return limits


def try_start(limits, now, tokens=0):
    """Return when the run begins, or what is in its way."""
    limiters = limits.limiters(LANE)
    block = limits.block(limiters, lambda limiter: Load(), tokens, now)
    return block or now + limits.charge(limiters, tokens, now)


def assert_within(starts, capacity, per_minute):
    """No stretch of time holds more than a full bucket and what flowed in meanwhile."""
    starts = sorted(starts)
    for first, last in itertools.combinations_with_replacement(range(len(starts)), 2):
        used = sum(cost for _, cost in starts[first : last + 1])
        assert used <= capacity + (starts[last][0] - starts[first][0]) * per_minute / 60 + SLACK


STEPS = st.lists(st.tuples(st.floats(0, 3), st.integers(0, 1000), st.booleans()), max_size=25)


@given(st.floats(1, 6000), st.integers(1, 5), STEPS)
def test_no_pattern_of_claims_and_restarts_exceeds_either_bucket(per_minute, burst, steps):
    limit = {"per_minute": per_minute, "burst": burst, "tokens_per_minute": 1000}
    limits, now, saved, starts = limits_of(**limit), 0.0, {}, []
    for pause, tokens, restart in steps:
        now += pause
        if restart:
            limits = limits_of(now, saved, **limit)
        if isinstance(begins := try_start(limits, now, tokens), float):
            starts.append((begins, tokens))
        saved |= {name: (level, at) for name, level, at in limits.take_unsaved()}
    assert_within([(at, 1) for at, _ in starts], burst, per_minute)
    assert_within(starts, 1000, 1000)


@given(st.floats(1, 6000), st.floats(0.0001, 0.045))
def test_a_backlog_gets_the_whole_rate_although_each_claim_takes_time(per_minute, trip):
    limits, now, starts = limits_of(per_minute=per_minute), 0.0, []
    while len(starts) < 20:
        outcome = try_start(limits, now)
        if isinstance(outcome, float):
            starts.append(outcome)
        else:
            now += outcome.seconds + trip
    assert starts[-1] <= 19 * 60 / per_minute + SLACK


def test_an_overrun_is_paid_off_and_a_refund_never_overfills():
    limits = limits_of(tokens_per_minute=60)
    limits.correct(LANE, -1000, 0)
    assert try_start(limits, 0.0, 60) == 0
    limits.correct(LANE, 60, 0)
    assert try_start(limits, 69.0, 10).limit == "tokens_per_minute"
    assert try_start(limits, 70.0, 10) == 70


def test_a_clock_that_was_set_back_does_not_stall_a_bucket():
    limits = limits_of(0.0, {"tier standard starts": (0.0, 86400.0)}, per_minute=60)
    assert try_start(limits, 1.1) == 1.1
