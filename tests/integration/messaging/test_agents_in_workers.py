"""The example's agents in real worker processes, through the API and the command line."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from synthorg import App
from synthorg.cli import run
from synthorg.errors import ConfigError, Forbidden
from synthorg.messaging import AgentFailed, AgentNotFound
from tests.support.waiting import until

ROOT = {"PYTHONPATH": str(Path(__file__).parents[3])}
EXAMPLE = "examples.agents:app"
TOKENS = [{"token": f"{role}-token", "role": role} for role in ("admin", "submit", "read")]


def statuses(server):
    return {
        agent["name"]: [instance["status"] for instance in agent["instances"]]
        for agent in server.get("/agents")["items"]
    }


def all_up(server):
    shared = {name: ["running"] * 2 for name in ("licences", "release", "security")}
    return statuses(server) == shared | {"history": ["running", "standby"]}


def ask(server, name, payload, token="submit-token", **more):
    headers = {"Authorization": f"Bearer {token}"}
    return server.http.post(
        f"/agents/{name}/ask", json={"payload": payload, **more}, headers=headers
    )


@pytest.fixture(scope="module")
def deployment(shared_system):
    server = shared_system.server(
        settings={"auth": {"tokens": TOKENS}}, token="admin-token", lease=12
    )
    worker = shared_system.worker(server, app=EXAMPLE, workers=2, env=ROOT)
    until(lambda: all_up(server))
    return server, worker


@pytest.fixture
def server(deployment, monkeypatch):
    monkeypatch.setenv("SYNTHORG_API_URL", deployment[0].url)
    monkeypatch.setenv("SYNTHORG_TOKEN", "admin-token")
    return deployment[0]


def test_the_example_asks_three_agents_and_submits_a_task(shared_system, server):
    env = (
        shared_system.env
        | ROOT
        | {"SYNTHORG_API_URL": server.url, "SYNTHORG_TOKEN": "submit-token"}
    )
    command = [sys.executable, "-m", "examples.agents", "1.4.0"]
    assert subprocess.check_output(command, env=env, text=True, timeout=90) == "deployed 1.4.0\n"
    for _ in range(5):
        assert ask(server, "release", {"version": "1.4.0"}).json()["reply"] == {
            "against": ["history"]
        }


def test_the_api(server):
    answer = ask(server, "security", "2.0rc1", correlation_id="c1")
    assert answer.json() == {"reply": False, "agent": "security", "correlation_id": "c1"}
    (agent,) = server.get("/agents", capability="deploy")["items"]
    assert agent["capability_metadata"] == {"deploy": {"environments": ["staging"]}}
    workers = {each["id"] for each in server.get("/workers")["items"]}
    assert {instance["worker_id"] for instance in agent["instances"]} == workers
    forbidden = {"Authorization": "Bearer submit-token"}
    for response, status, text in [
        (ask(server, "secruity", "1"), 404, "did you mean 'security'"),
        (ask(server, "licences", 7), 502, "AttributeError"),
        (ask(server, "release", {"version": "0.1"}, timeout=1e-9), 504, "did not reply"),
        (ask(server, "a.>", "1"), 422, "name takes"),
        (ask(server, "security", "1", timeout=0), 422, "timeout"),
        (ask(server, "security", "1", headers={"a": "b\r\nc"}), 422, "header"),
        (ask(server, "security", "x" * 2_000_000), 413, "limit"),
        (ask(server, "security", "1", token="read-token"), 403, "submit"),
        (server.http.post("/agents/security/restart", headers=forbidden), 403, "admin"),
        (server.http.post("/agents/nobody/restart"), 404, "nobody"),
    ]:
        assert (response.status_code, text in response.json()["detail"]) == (status, True), (
            response.text
        )


async def test_an_app_that_knows_only_the_api_gets_the_same_errors(server):
    app = App(token="submit-token")
    good, unknown, crashed = await app.ask_many({"security": "3", "nobody": "3", "release": {}})
    assert good.payload is True
    assert (type(unknown.error), type(crashed.error)) == (AgentNotFound, AgentFailed)


@pytest.mark.parametrize("knows_the_address", [False, True])
async def test_an_app_finds_the_embedded_broker(server, monkeypatch, knows_the_address):
    with pytest.raises(Forbidden, match="where its broker is"):
        await App(token="submit-token").transport().start()
    if knows_the_address:
        monkeypatch.setenv("SYNTHORG_NATS_URL", server.get("/connection")["nats_url"])
    async with App().transport() as transport, App().bus() as bus:
        await transport.subscribe("ping", lambda _: "pong")
        assert (await transport.request("ping", timeout=30)).payload == "pong"
        assert await bus.list_channels() == []


def test_the_command_line(server, capsys):
    def said(*arguments, code=0):
        assert run(["agent", *arguments]) == code
        return "".join(capsys.readouterr())

    assert "1 running, 1 standby" in said("list")
    assert len(json.loads(said("list", "--json"))["items"]) == 4
    assert [said("ask", "history", '"9"') for _ in range(2)] == ["true\n", "false\n"]
    assert "is running" in said("restart", "history")
    assert said("ask", "history", '"9"') == "true\n"
    assert "licences" in said("ask", "--capability", "deploy", '{"version": "0.2"}')
    assert "no agent 'nobody'" in said("ask", "nobody", code=1)
    assert "not valid JSON" in said("ask", "history", "nine", code=2)


def test_a_restarted_server_learns_the_agents_and_a_stopped_worker_leaves(deployment):
    server, worker = deployment
    assert ask(server, "history", "7").json()["reply"] is True
    server.stop()
    server.start()
    until(lambda: all_up(server))
    assert ask(server, "history", "7").json()["reply"] is False
    assert worker.stop() == 0
    assert ask(server, "history", "7").status_code == 404
    until(lambda: not statuses(server), timeout=5)


async def test_a_single_process_hosts_agents(system):
    internal = {"communication": {"message_bus": {"backend": "internal"}}}
    server = system.server("--app", EXAMPLE, settings=internal, env=ROOT)
    until(lambda: list(statuses(server).values()) == [["running"]] * 4)
    reply = ask(server, "release", {"version": "1.0"}).json()["reply"]
    assert server.result(reply["task"]) == "deployed 1.0"
    assert await App(api_url=server.url).ask("security", "1.0") is True
    with pytest.raises(ConfigError, match="the server has no broker"):
        await App(api_url=server.url).bus().start()
