"""Waiting for a server that says nothing."""

import asyncio
import threading
import time

import pytest

from synthorg import App, Client
from synthorg.client import failover
from tests.support.scripted_api import ScriptedApi, problem


@pytest.mark.parametrize("awaited", [False, True])
def test_a_timeout_holds_when_the_server_is_frozen(awaited):
    thaw = threading.Event()
    with ScriptedApi(thaw, thaw) as api:
        handle = App(api_url=api.url).task(name="any")(lambda: None).handle("t1")
        began = time.monotonic()
        with pytest.raises(TimeoutError, match=r"no result after 0\.1 s"):
            asyncio.run(handle.aresult(0.1)) if awaited else handle.result(0.1)
        assert time.monotonic() - began < 5
        thaw.set()


def test_a_frozen_server_is_soon_left_for_one_that_is_taking_over(monkeypatch):
    monkeypatch.setattr(failover, "_FAILOVER_TIMEOUT", 0.1)
    thaw = threading.Event()
    with ScriptedApi(thaw, thaw) as frozen, ScriptedApi(*[problem(503, "no_writer")] * 2) as other:
        began = time.monotonic()
        Client(f"{frozen.url},{other.url}", token=None).submit("add")
        assert time.monotonic() - began < 10
        thaw.set()
    assert len(other.seen) == 3


@pytest.mark.parametrize(
    ("servers", "max_timeout", "expected"),
    [
        (1, 30, [30, 30, 30, 30, 30]),
        (1, 120, [30, 60, 120, 120, 120]),
        (2, 120, [5, 30, 60, 120, 120]),
    ],
)
def test_slow_servers_are_waited_for_longer_each_time(servers, max_timeout, expected):
    rule, now, timeouts = failover.Failover(servers, max_timeout), 0, []
    for _ in expected:
        timeouts.append(rule.timeout(rule.current, 0, now))
        now += timeouts[-1]
        rule.record_no_response(rule.current, timeouts[-1], now)
    assert timeouts == expected
