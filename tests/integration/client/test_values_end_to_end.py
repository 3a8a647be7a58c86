"""Values keep what they are through a real server and worker, by every way in and out.

The worker imports the app under another module name than the tests do, as a script's would.
"""

from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from synthorg import App, Client, TaskFailed
from synthorg.config import load_settings
from tests.support.apps import values
from tests.support.apps.values import EVERYTHING, Delete, Price, Suspend, app, state
from tests.support.system import System
from tests.support.waiting import until


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with System(tmp_path_factory.mktemp("values")) as system:
        server = system.server()
        system.worker(server, app="values:app")
        app.configure(load_settings(flags={"api_url": server.url}))
        yield server


pytestmark = pytest.mark.usefixtures("served")


def test_through_a_chain_a_step_and_an_isolated_process():
    handle = app.chain(values.everything.prepare(EVERYTHING), values.isolated.prepare(EVERYTHING))
    assert list(map(state, handle.result(60))) == list(map(state, EVERYTHING))


def test_through_a_replay(served, tmp_path):
    handle = values.replayed.submit(gate=str(tmp_path / "gate"), value=EVERYTHING)
    with pytest.raises(TaskFailed, match="gate"):
        handle.result(60)
    (tmp_path / "gate").touch()
    app.client.replay(handle.id)
    assert handle.result(60) == [state(EVERYTHING)] * 2


def test_through_a_fan_out():
    tasks = [values.delete.prepare(1), values.suspend.prepare(2)]
    assert app.fan_out(tasks, then=values.actions.prepare()).result(60) == [Delete(1), Suspend(2)]


def test_through_a_schedule(served):
    def scheduled():
        tasks = served.items("/tasks", name="scheduled", status="completed")
        return tasks and tasks[0]

    assert values.scheduled.handle(until(scheduled, 60)["id"]).result(60).cents == 1999


def test_through_the_spool(system, tmp_path):
    server = system.server(start=False)
    spooling = App(api_url=server.url, spool=tmp_path / "spool.db")
    handle = spooling.task(values.quote.function).submit(Price(cents=19.99))
    system.worker(server.start(), app="values:app")
    assert handle.result(60).cents == 1999


def test_a_client_that_names_the_handler_sends_instances_and_reads_plain_json(served):
    handle = Client(served.url).submit("quote", args=[Price(cents=19.99)])
    assert handle.result(60) == {"cents": 1999, "quantity": 1}


def test_http_sees_ordinary_json_and_what_it_sends_is_validated(served):
    handle = values.quote.submit(Price(cents=19.99))
    task = served.finished(handle.id)
    assert task["args"] == [task["result"]] == [{"cents": 1999, "quantity": 1}]
    assert served.result(served.submit("quote", {"cents": 19.99}))["cents"] == 1999
    refused = served.finished(served.submit("quote", {"cents": 13}))
    assert "not 13" in refused["error"]["message"]


def test_a_single_value_keeps_its_zone_in_python_and_is_plain_text_over_http(served):
    when = datetime(2027, 7, 1, 9, tzinfo=ZoneInfo("Europe/Paris"))
    text = "2027-07-01T09:00:00+02:00"
    handle = app.chain(values.zoned.prepare(when), values.zoned.prepare(when))
    assert handle.result(60).tzinfo is when.tzinfo

    path = f"/tasks/{handle.id}"
    assert served.result(handle.id) == Client(served.url).handle(handle.id).result(60) == text
    assert served.items(f"{path}/dependency-results") == [text]
    assert [step["result"] for step in served.items(f"{path}/steps")] == [text]
    outcomes = served.http.post(f"{served.url}/api/v1/tasks/outcomes", json={"ids": [handle.id]})
    assert outcomes.json()["items"][0]["result"] == text
