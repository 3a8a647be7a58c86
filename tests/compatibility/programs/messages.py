"""The bus, the transport and the spool as a user of the first release used them."""

import msgspec
from shop import BILL, Order, Receipt

from synthorg import App
from synthorg.config import load_settings
from synthorg.messaging import Channel, ChannelType, Message, direct_channel, open_transport

EVENTS = [{"n": n, "text": "☃"} for n in range(4)]


async def fill_streams():
    app = App()
    async with app.bus() as bus:
        await bus.create_channel(Channel(name="#ops. ☃", subscribers=("ana", "kai")))
        await bus.create_channel(Channel(name="#all", type=ChannelType.BROADCAST))
        for n in range(3):
            message = Message(sender="lee", channel="#ops. ☃", content=[n], headers={"n": str(n)})
            await bus.publish(message)
        await bus.publish(Message(sender="lee", channel="#all", content="to all"))
        await bus.send_direct(Message(sender="kai", content="to ana"), "ana")
        assert (await bus.receive("#ops. ☃", "ana", timeout=30)).message.content == [0]
    async with app.transport() as transport:
        audit = await transport.subscribe("orders.>", durable="audit")
        await transport.publish("orders.new", "read")
        assert (await anext(audit)).payload == "read"
        await audit.unsubscribe()
        await transport.publish("orders.new", "unread")


async def show_bus():
    async with App().bus() as bus:
        return {
            channel.name: msgspec.to_builtins(
                {"channel": channel, "history": await bus.get_channel_history(channel.name)}
            )
            for channel in await bus.list_channels()
        }


async def read_unread():
    queues = [("#ops. ☃", "ana", 2), ("#ops. ☃", "kai", 3), ("#all", "kai", 1)]
    async with App().bus() as bus:
        return [
            [(await bus.receive(channel, reader, timeout=30)).message.content for _ in range(count)]
            for channel, reader, count in [*queues, (direct_channel("ana", "kai"), "ana", 1)]
        ]


def _spooling():
    app = App(spool="spool.db")

    @app.task
    def bill(order: Order, signature, within) -> Receipt:
        """The workers have the code."""

    return app, bill


def spool_a_refused_task():
    return App(spool="spool.db").client.submit("add", [1, 2], tier="no-such-tier").id


def flush_tasks():
    return App(spool="spool.db").flush_spool(60)


def spool_by_key():
    return _spooling()[1].options(idempotency_key="spooled", tenant="acme").submit(*BILL).id


async def fill_spool():
    app = App(spool="spool.db")
    app.client.submit("add", [1, 2], id="spooled-first", priority="high", metadata={"a": "☃"})
    app.client.submit("total", id="spooled-second", depends_on=["spooled-first"])
    async with app.transport() as transport:
        for event in EVENTS:
            await transport.publish("orders.new", event, headers={"n": str(event["n"])})
    return spool_by_key()


async def drain_and_read():
    """Return what the durable subscription had left, and then the spooled events."""
    async with App(spool="spool.db").transport() as transport:
        audit = await transport.subscribe("orders.>", durable="audit")
        messages = [await anext(audit) for _ in range(1 + len(EVENTS))]
        return [[each.payload, each.headers.get("n")] for each in messages]


async def use_the_plug_in():
    import pigeon_post

    settings = load_settings(flags={"communication.transport.type": "pigeon"})
    async with open_transport(settings) as transport:
        await transport.subscribe("sum", handler=lambda message: sum(message.payload))
        reply = await transport.request("sum", [1, 2], timeout=30)
    return reply.payload, pigeon_post.CARRIED[0]
