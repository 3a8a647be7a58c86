"""A handler that does everything that a trace follows."""

import logging

from synthorg import App, current_task
from synthorg.messaging import Channel, Message

app = App()


@app.agent("scribe")
async def scribe(message):
    return (await leaf.asubmit()).id


@app.task
async def leaf():
    logging.getLogger("app").warning("in the leaf")
    return current_task().trace


@app.task(isolation="process")
def apart():
    from opentelemetry import trace

    with trace.get_tracer("app").start_as_current_span("the app's own"):
        return


@app.task(backoff=0)
async def root():
    task = current_task()
    await task.astep("draft", lambda: "text")
    if task.attempt == 1:
        raise ValueError("once more")
    await (await apart.asubmit()).aresult()
    await leaf.handle(await app.ask("scribe")).aresult()
    async with app.transport() as transport, app.bus() as bus:
        await transport.subscribe("ping", lambda message: "pong")
        await transport.request("ping")
        await bus.create_channel(Channel(name="#news", subscribers=("ana",)))
        await bus.publish(Message(sender="kai", channel="#news", content="hello"))
        return (await bus.receive("#news", "ana", timeout=30)).message.headers
