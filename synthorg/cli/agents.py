"""`synthorg agent`."""

from typing import Annotated, Any

import msgspec
from cyclopts import App

from synthorg.cli import output
from synthorg.cli.arguments import as_usage_errors, json_text
from synthorg.cli.options import DURATION, ApiUrl, Json, connect
from synthorg.errors import SynthOrgError
from synthorg.messaging.agents.models import check_name
from synthorg.messaging.agents.registry import Agent
from synthorg.messaging.agents.request import check_request
from synthorg.messaging.agents.wire import ask_path, path_of
from synthorg.tasks.views import Page

app = App(name="agent")


@app.command(name="list", sort_key=0)
def list_agents(*, json: Json = False, api_url: ApiUrl = None) -> None:
    """List the agents that live workers host."""
    page = connect(api_url).request("GET", "/agents", shape=Page[Agent])
    if json:
        return output.print_json(page)
    return output.print_table(
        ("agent", "status", "processes", "answered", "restarts", "capabilities", "last error"),
        (
            (
                agent.name,
                output.coloured(agent.status),
                _processes(agent),
                sum(each.answered for each in agent.instances),
                sum(each.restarts for each in agent.instances),
                ", ".join(agent.capabilities),
                _error(agent),
            )
            for agent in page.items
        ),
        empty="No agents. Workers host those that their app defines with @app.agent.",
    )


@app.command(sort_key=1)
def ask(
    name: str,
    payload: str = "null",
    /,
    *,
    capability: bool = False,
    timeout: Annotated[float, DURATION] = 30.0,
    api_url: ApiUrl = None,
) -> None:
    """Ask an agent, and print its reply as JSON.

    Parameters
    ----------
    name
        The agent.
    payload
        The question, as JSON.
    capability
        Take the name as a capability, and ask any agent that has it.
    timeout
        The seconds to wait for the reply.
    """
    by_name, by_capability = (None, name) if capability else (name, None)
    with as_usage_errors():
        check_request(by_name, by_capability, timeout)
    body = {"payload": msgspec.Raw(json_text(payload, "the payload")), "timeout": timeout}
    answer = connect(api_url).request(
        "POST",
        ask_path(by_name, by_capability),
        msgspec.json.encode(body),
        shape=dict[str, Any],
        timeout=timeout + 5,
        retry=False,
    )
    output.print_json(answer["reply"])


@app.command(sort_key=2)
def restart(name: str, /, *, api_url: ApiUrl = None) -> None:
    """Start an agent anew in every process. Its state is lost.

    Parameters
    ----------
    name
        The agent.
    """
    with as_usage_errors():
        check_name(name, "name")
    agent = connect(api_url).request("POST", f"{path_of(name)}/restart", shape=Agent, retry=False)
    if agent.status == "failed":
        raise SynthOrgError(f"the agent {name!r} failed again: {_error(agent)}")
    output.say(f"Agent {name} is {agent.status}. Processes: {_processes(agent)}.")


def _processes(agent: Agent) -> str:
    statuses = [each.status for each in agent.instances]
    return ", ".join(f"{statuses.count(status)} {status}" for status in dict.fromkeys(statuses))


def _error(agent: Agent) -> str | None:
    return next((each.error for each in agent.instances if each.error), None)
