"""One agent asks three others, and submits a task if they all agree.

synthorg dev --app examples.agents:app
synthorg agent ask release '{"version": "1.4.0"}'      # or: python -m examples.agents 1.4.0
"""

import asyncio
import sys
from typing import Any

from synthorg import App
from synthorg.messaging import AgentMessage

app = App()


@app.task
def deploy(version: str) -> str:
    return f"deployed {version}"


@app.agent(capabilities=["review"])
async def security(message: AgentMessage) -> bool:
    """Turns down pre-releases."""
    return "rc" not in message.payload


@app.agent(capabilities=["review"])
def licences(message: AgentMessage) -> bool:
    """A plain function runs on a thread, so it may block."""
    return not message.payload.startswith("0.")


@app.agent("history", capabilities=["review"])
class History:
    """A class keeps state: it agrees to each version once."""

    def __init__(self) -> None:
        self.seen: set[str] = set()

    async def handle(self, message: AgentMessage) -> bool:
        is_new = message.payload not in self.seen
        self.seen.add(message.payload)
        return is_new


@app.agent(capabilities={"deploy": {"environments": ["staging"]}})
async def release(message: AgentMessage) -> dict[str, Any]:
    """Deploys a version that no reviewer objects to."""
    version = message.payload["version"]
    replies = await app.ask_many(dict.fromkeys(["security", "licences", "history"], version))
    if against := [reply.agent for reply in replies if reply.error or not reply.payload]:
        return {"against": against}
    handle = await deploy.asubmit(version)
    return {"task": handle.id}


async def main(version: str) -> None:
    decision = await app.ask(capability="deploy", payload={"version": version})
    if "task" in decision:
        print(await app.aclient.handle(decision["task"]).aresult(timeout=60))
    else:
        print("turned down by", ", ".join(decision["against"]))


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
