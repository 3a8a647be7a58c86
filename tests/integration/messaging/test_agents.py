"""Agents on every transport, with their hosts in this process or in their own."""

import asyncio
import contextlib
import threading

import pytest

from synthorg import App
from synthorg.errors import ConfigError, InvalidRequest, PermanentError, Unavailable
from synthorg.messaging import AgentFailed, AgentNotFound, open_transport
from synthorg.messaging.agents.registry import Registry
from tests.support.messaging import heard
from tests.support.waiting import eventually

only_in_process = pytest.mark.parametrize("backend", ["in_process"], indirect=True)


def app_with(settings, namespace=None):
    app = App(namespace=namespace)
    app.configure(settings)
    return app


class Counter:
    """Counts its questions."""

    def __init__(self):
        self.count = 0

    def handle(self, message):
        assert message.payload != "crash", "as asked"
        self.count += 1
        return self.count


@pytest.fixture
def app(backend):
    return app_with(backend.settings())


@contextlib.asynccontextmanager
async def listening(settings):
    async with open_transport(settings) as transport:
        registry = Registry(transport, settings.queue.heartbeat_interval)
        async with registry.running():
            yield registry


@pytest.fixture
async def registry(backend):
    async with listening(backend.settings()) as registry:
        yield registry


@pytest.fixture
async def host(registry):
    async def enter(app, worker_id="w1"):
        await stack.enter_async_context(app.host_agents(worker_id))
        await eventually(lambda: len(settled(worker_id)) == len(app.agents))

    def settled(worker_id):
        return [status for status in statuses(registry, worker_id) if status != "starting"]

    async with contextlib.AsyncExitStack() as stack:
        yield enter


def statuses(registry, worker_id=None):
    return [
        instance.status
        for agent in registry.agents()
        for instance in agent.instances
        if worker_id in (None, instance.worker_id)
    ]


async def test_by_name_and_by_capability(app, host, registry):
    @app.agent("ops", capabilities={"deploy": {"regions": ["eu"]}}, metadata={"team": "sre"})
    async def ops(message):
        """Ships things."""
        return [message.payload, message.correlation_id, message.headers]

    await host(app)
    assert (await app.ask("ops", {"q": 1}))[0] == {"q": 1}
    reply = await app.ask(capability="deploy", correlation_id="c1", headers={"traceparent": "t"})
    assert reply == [None, "c1", {"traceparent": "t"}]
    (agent,) = registry.agents("deploy")
    assert (agent.name, agent.description, agent.metadata) == (
        "ops",
        "Ships things.",
        {"team": "sre"},
    )
    assert agent.capability_metadata == {"deploy": {"regions": ["eu"]}}
    assert registry.agents("paint") == []


async def test_an_unknown_agent_is_an_error_at_once(app, host):
    await host(app)
    with pytest.raises(AgentNotFound, match="no agent 'nobody'"):
        await app.ask("nobody", timeout=3600)


async def test_one_agent_asks_many_and_matches_the_answers(app, host):
    last_has_answered = asyncio.Event()

    @app.agent
    async def first(message):
        await last_has_answered.wait()
        return [message.sender, message.correlation_id]

    @app.agent
    async def last(message):
        last_has_answered.set()
        raise PermanentError("not today")

    @app.agent
    async def boss(message):
        one, other = await app.ask_many({"first": 1, "last": 2})
        return [one.payload == ["boss", one.correlation_id], other.agent, str(other.error)]

    await host(app)
    refusal = "the agent 'last' refused the question: not today"
    assert await app.ask("boss") == [True, "last", refusal]


async def test_a_crashed_agent_is_restarted_three_times_and_then_by_an_operator(
    app, host, registry
):
    app.agent("counter")(Counter)
    await host(app)
    for _ in range(4):
        assert [await app.ask("counter"), await app.ask("counter")] == [1, 2]
        with pytest.raises(AgentFailed, match="raised AssertionError: as asked"):
            await app.ask("counter", "crash")
    await eventually(lambda: statuses(registry) == ["failed"])
    assert registry.agents()[0].instances[0].restarts == 3
    assert "synthorg agent restart counter" in str(registry.not_found_error("counter"))
    with pytest.raises(AgentNotFound):
        await app.ask("counter")
    assert (await registry.restart("counter")).status == "running"
    assert await app.ask("counter") == 1


async def test_a_class_keeps_its_state_in_one_of_several_hosts(backend, host, registry):
    apps = [app_with(backend.settings()) for _ in range(3)]
    for each in apps:
        each.agent("counter")(Counter)
    async with apps[0].host_agents("eldest"):
        await asyncio.gather(host(apps[1], "w1"), host(apps[2], "w2"))
        await eventually(lambda: statuses(registry) == ["running", "standby", "standby"])
        replies = await apps[1].ask_many([("counter", None)] * 30)
        assert sorted(reply.payload for reply in replies) == list(range(1, 31))
    await eventually(lambda: statuses(registry) == ["running", "standby"])
    assert [await apps[1].ask("counter") for _ in range(10)] == list(range(1, 11))


async def test_a_late_server_learns_the_agents_and_a_stopping_host_deregisters(backend, app):
    app.agent("echo")(lambda message: message.payload)
    async with open_transport(backend.settings()), contextlib.AsyncExitStack() as hosted:
        await hosted.enter_async_context(app.host_agents("w1"))
        async with listening(backend.settings()) as registry:
            await eventually(registry.agents)
            await hosted.aclose()
            await eventually(lambda: not registry.agents(), timeout=20)


@only_in_process
async def test_a_function_that_crashes_does_not_disturb_its_other_questions(app, host, registry):
    release = asyncio.Event()

    @app.agent(max_restarts=1)
    async def divide(message):
        if message.payload:
            await release.wait()
        return 1 / message.payload

    await host(app)
    slow = asyncio.create_task(app.ask("divide", 4))
    for _ in range(2):
        with pytest.raises(AgentFailed, match="ZeroDivisionError"):
            await app.ask("divide", 0)
    release.set()
    assert await slow == 0.25
    await eventually(lambda: statuses(registry) == ["failed"])


@only_in_process
async def test_a_refusal_or_an_unsendable_reply_is_no_crash(app, host):
    @app.agent(max_restarts=0)
    def picky(message):
        if message.payload == "refuse":
            raise PermanentError("no")
        return object() if message.payload == "odd" else threading.current_thread().name

    await host(app)
    for payload, text in [("refuse", "refused the question"), ("odd", "cannot be sent")]:
        with pytest.raises(AgentFailed, match=text):
            await app.ask("picky", payload)
    assert await app.ask("picky") != threading.current_thread().name


@only_in_process
async def test_a_stuck_agent_fills_its_inbox_until_it_is_restarted(backend, host, registry):
    app, calls = app_with(backend.settings(transport={"buffer_size": 1})), []

    @app.agent
    class Stuck:
        async def on_start(self):
            calls.append("start")

        async def on_stop(self):
            calls.append("stop")

        async def __call__(self, message):
            calls.append(message.payload)
            await asyncio.Event().wait()

    await host(app)
    hanging = asyncio.create_task(app.ask("Stuck", "first"))
    await eventually(lambda: "first" in calls)
    with pytest.raises(TimeoutError, match="'Stuck' did not reply"):
        await app.ask("Stuck", "given up", timeout=0.02)
    with pytest.raises(Unavailable, match="is busy"):
        await app.ask("Stuck")
    await asyncio.sleep(0.02)  # the inbox's clock for "given up" began after the asker's
    await registry.restart("Stuck")
    with pytest.raises(AgentFailed, match="restarted before it replied"):
        await hanging
    assert calls == ["start", "first", "stop", "start"]


@only_in_process
async def test_an_agent_that_cannot_start_fails_alone(app, host, registry):
    @app.agent(max_restarts=1)
    class Broken(Counter):
        def __init__(self):
            raise OSError("no model file")

    app.agent("sound")(Counter)
    await host(app)
    await eventually(lambda: statuses(registry) == ["failed", "running"])
    assert registry.agents()[0].instances[0].error == "OSError: no model file"
    assert await app.ask("sound") == 1


@only_in_process
async def test_a_stopping_host_finishes_what_it_accepted(backend, app, host, registry):
    asker, started = app_with(backend.settings()), asyncio.Event()

    @app.agent
    async def slow(message):
        started.set()
        await eventually(lambda: not registry.agents())
        return "done"

    await host(asker)
    async with app.host_agents("w2"):
        asking = asyncio.create_task(asker.ask("slow"))
        await started.wait()
    assert await asking == "done"


@only_in_process
async def test_a_namespace_prefixes_names(backend, host, registry):
    app = app_with(backend.settings(), "shop")
    app.agent("echo")(lambda message: message.agent)
    await host(app)
    assert await app.ask("echo") == await app.ask("shop.echo") == "shop.echo"


@only_in_process
async def test_mistakes_are_named(app):
    app.agent("taken")(Counter)
    for target, options, text in [
        (Counter, {"name": "taken"}, "already has an agent"),
        (Counter, {"name": "a b"}, "name takes"),
        (Counter, {"capabilities": "deploy"}, "list of names"),
        (Counter, {"metadata": {"a": object()}}, "JSON"),
        (Counter, {"max_restarts": -1}, "max_restarts"),
        (dict, {}, "needs a method"),
        (lambda: None, {"name": "a"}, "one argument"),
    ]:
        with pytest.raises(ConfigError, match=text):
            app.agent(**options)(target)
    for arguments in ({}, {"name": "a", "capability": "b"}, {"name": "a.>"}):
        with pytest.raises(InvalidRequest):
            await app.ask(**arguments)


async def test_hosting_waits_for_no_broker_and_registers_when_it_comes(own_nats, nats_server):
    app = app_with(own_nats.settings())
    app.agent("echo")(lambda message: message.payload)
    nats_server.stop()
    async with app.host_agents("w1"):
        with pytest.raises(Unavailable, match="cannot connect"):
            await app.ask("echo", timeout=0.1)
        nats_server.start()
        async with listening(own_nats.settings()) as registry:
            await eventually(registry.agents)
        assert await app.ask("echo", 1) == 1
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def test_hosts_in_two_processes_of_which_one_is_killed(nats_backend):
    script = """
        from synthorg import App
        app = App()
        app.configure(settings)
        app.agent("shared")(lambda _: os.getpid())
        app.agent("sole", exclusive=True)(lambda _: os.getpid())
        async with app.host_agents(str(os.getpid())):
            say("up")
            await asyncio.Event().wait()
    """
    app = app_with(nats_backend.settings())

    async def answering(name):
        return {reply.payload for reply in await app.ask_many([(name, None)] * 60)}

    async with (
        listening(nats_backend.settings(queue={"heartbeat_interval_seconds": 0.5})) as registry,
        app.host_agents("asker"),
        nats_backend.process(script) as elder,
    ):
        await heard(elder)
        await eventually(lambda: statuses(registry) == ["running"] * 2)
        async with nats_backend.process(script) as younger:
            await eventually(lambda: statuses(registry) == ["running"] * 3 + ["standby"])
            assert await answering("shared") == {elder.pid, younger.pid}
            assert await answering("sole") == {elder.pid}
            elder.kill()
            await elder.wait()
            await eventually(lambda: len(statuses(registry)) == 2, timeout=20)
            assert await answering("shared") == await answering("sole") == {younger.pid}
