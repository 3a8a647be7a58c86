"""Three real nats-servers that form a JetStream cluster."""

import contextlib
import json

import nats

from tests.support.broker import NatsServer, free_port


@contextlib.contextmanager
def nats_cluster(folder):
    """Yield the nodes by name."""
    ports = {f"node{n}": free_port() for n in range(3)}
    routes = ", ".join(f'"nats://127.0.0.1:{port}"' for port in ports.values())
    with contextlib.ExitStack() as stack:
        yield {
            name: stack.enter_context(
                NatsServer(
                    folder / name,
                    f"server_name: {name}\n"
                    f'cluster {{ name: test, listen: "127.0.0.1:{port}", routes: [{routes}] }}',
                )
            )
            for name, port in ports.items()
        }


async def ask_jetstream(url, subject):
    client = await nats.connect(url)
    try:
        return json.loads((await client.request(f"$JS.API.{subject}", b"", 30)).data)
    finally:
        await client.close()
