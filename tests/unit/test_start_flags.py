"""A process and its supervisor agree on whether a take's tasks may begin."""

import contextlib

import pytest

from synthorg.execution.prefetch import StartFlags
from synthorg_workers.ipc import LeaseUpdate
from synthorg_workers.leases import ChildLeases


@pytest.mark.parametrize("calls_before_the_answer", [0, 1, 2])
def test_a_take_is_never_both_begun_and_abandoned(calls_before_the_answer):
    with (
        contextlib.closing(ChildLeases()) as leases,
        contextlib.closing(StartFlags(leases.descriptor)) as flags,
    ):
        leases.apply(LeaseUpdate([], [], "token", [], cell := flags.allocate()))
        for _ in range(calls_before_the_answer):
            leases.abandon_take()
        has_begun = flags.begin(cell)
        leases.abandon_take(), leases.abandon_take()
        assert has_begun == (calls_before_the_answer == 0)
        assert leases.heartbeat(accepting=True).abandoned == ([] if has_begun else ["token"])

        leases.apply(LeaseUpdate([], [], "next", [], flags.allocate()))
        assert leases.heartbeat(accepting=True).abandoned == []
