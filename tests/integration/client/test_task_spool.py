"""`App(spool=...)` while the server is away."""

import subprocess
import sys

import pytest

from synthorg import App, InvalidRequest, Unavailable
from synthorg.spool import Spool, SpoolEvent
from synthorg.spool.errors import SpoolFull
from tests.support.broker import free_port
from tests.support.waiting import until

EARLIER_RUN = """
import os, sys
from synthorg import App
app = App(api_url=sys.argv[1], spool="spool.db")
echo = app.task(name="echo")(lambda value: value)
for n in range(150):
    echo.submit(n)
os.kill(os.getpid(), 9)
"""


def spooling(url):
    app = App(api_url=url, spool="spool.db")
    return app, app.task(name="echo")(lambda value: value)


async def test_submissions_outlast_the_outage_and_the_producer(system):
    server = system.server(start=False)
    assert subprocess.run([sys.executable, "-c", EARLIER_RUN, server.url]).returncode == -9

    app, echo = spooling(server.url)
    refused = echo.options(tier="nowhere").submit("bad")
    keyed = [echo.options(idempotency_key="k").submit(150) for _ in range(2)]
    last = await echo.options(depends_on=keyed[1:]).asubmit(151)
    with pytest.raises(Unavailable, match="still in the spool"):
        last.get()
    with pytest.raises(TimeoutError, match="cannot reach"):
        last.result(0.1)
    assert not app.flush_spool(0)

    system.worker(server.start(), app="typed:app")
    assert await last.aresult(60) == 151
    assert [handle.result(60) for handle in keyed] == [150, 150]
    assert app.flush_spool(60)
    with pytest.raises(InvalidRequest, match=r"refused it: tier: .*spool list"):
        refused.result(60)
    assert [task["args"][0] for task in reversed(server.items("/tasks"))] == list(range(152))
    [dead] = Spool("spool.db").events("tasks", dead=True)
    assert (dead.id, dead.refusals) == (refused.id, 3)

    # With the server there, a refusal reaches the caller.
    with pytest.raises(InvalidRequest, match=r"^tier: "):
        echo.options(tier="nowhere").submit("bad")

    # A program that submits nothing still sends what an earlier run left.
    Spool("left.db").append("tasks", [SpoolEvent("left", "echo", b'{"id":"left","name":"echo"}')])
    App(api_url=server.url, spool="left.db")
    until(lambda: server.http.get("/tasks/left").is_success)


def test_a_full_spool_refuses_and_keeps_what_it_has(monkeypatch):
    monkeypatch.setenv("SYNTHORG_COMMUNICATION__SPOOL__MAX_EVENTS", "4")
    app, echo = spooling(f"http://127.0.0.1:{free_port()}")
    echo.submit_many([(1,), (2,)])
    with pytest.raises(SpoolFull):
        echo.submit_many([(3,), (4,), (5,)])
    assert Spool("spool.db").waiting("tasks") == 2
    # This ends the thread that would go on trying that port.
    Spool("spool.db").purge(dead=False)
    assert app.flush_spool(0)
