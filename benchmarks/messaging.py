"""The NATS transport against bare nats-py: `python -m benchmarks.messaging`.

Both sides send the same JSON over the same broker, in alternating rounds. The bare side uses the
standard library's `json`, as a plain nats-py program would; `--bytes` gives it the bytes ready
made, and reads no reply, which leaves all serialising to be counted against the transport.
"""

import argparse
import asyncio
import json
import statistics
import tempfile
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

import nats
from nats.aio.msg import Msg

from synthorg.config import Settings
from synthorg.messaging import open_transport
from tests.support.broker import NatsServer

PAYLOAD = {"id": 7, "customer": "ana", "items": [1, 2, 3], "note": "x" * 60}
ENCODED = json.dumps(PAYLOAD).encode()

Case = Callable[[], Awaitable[None]]


async def measure(
    url: str, publishes: int, requests: int, rounds: int, ready_made: bool
) -> dict[str, dict[str, float]]:
    """Return each case's median rates, and the median of the rounds' ratios of time."""
    settings = Settings.model_validate({"communication": {"message_bus": {"nats": {"url": url}}}})
    async with (
        await nats.connect(url) as bare,
        await nats.connect(url) as bare_peer,
        open_transport(settings) as transport,
        open_transport(settings) as peer,
    ):

        async def bare_echo(message: Msg) -> None:
            data = message.data
            await message.respond(data if ready_made else json.dumps(json.loads(data)).encode())

        async def bare_publish() -> None:
            for _ in range(publishes):
                await bare.publish(
                    "bench.out", ENCODED if ready_made else json.dumps(PAYLOAD).encode()
                )
            await asyncio.sleep(0)  # or the flush's PING would pass what is still buffered
            await bare.flush()

        async def bare_request() -> None:
            for _ in range(requests):
                data = ENCODED if ready_made else json.dumps(PAYLOAD).encode()
                reply = await bare.request("bench.bare", data, timeout=30)
                if not ready_made:
                    json.loads(reply.data)

        async def publish() -> None:
            for _ in range(publishes):
                await transport.publish("bench.out", PAYLOAD)
            await transport.wait_ready()

        async def request() -> None:
            for _ in range(requests):
                await transport.request("bench.echo", PAYLOAD, timeout=30)

        await bare_peer.subscribe("bench.bare", cb=bare_echo)
        await asyncio.sleep(0)
        await bare_peer.flush()
        await peer.subscribe("bench.echo", lambda message: message.payload)
        return {
            "publish": await _compare(bare_publish, publish, publishes, rounds),
            "request-reply": await _compare(bare_request, request, requests, rounds),
        }


async def _compare(bare: Case, ours: Case, count: int, rounds: int) -> dict[str, float]:
    pairs = [(await _seconds(bare), await _seconds(ours)) for _ in range(rounds + 1)][1:]
    return {
        "nats_py_per_second": count / statistics.median(theirs for theirs, _ in pairs),
        "transport_per_second": count / statistics.median(own for _, own in pairs),
        "time_ratio": statistics.median(own / theirs for theirs, own in pairs),
    }


async def _seconds(case: Case) -> float:
    started = time.perf_counter()
    await case()
    return time.perf_counter() - started


def main(argv: list[str] | None = None) -> dict[str, Any]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publishes", type=int, default=50_000)
    parser.add_argument("--requests", type=int, default=2_000)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--bytes", action="store_true")
    given = parser.parse_args(argv)
    with tempfile.TemporaryDirectory() as folder, NatsServer(Path(folder)) as server:
        results = asyncio.run(
            measure(server.url, given.publishes, given.requests, given.rounds, given.bytes)
        )
    print(f"{'':14}{'nats-py/s':>12}{'transport/s':>13}{'time ratio':>12}")
    for name, result in results.items():
        print("{:14}{:12,.0f}{:13,.0f}{:12.2f}".format(name, *result.values()))
    return results


if __name__ == "__main__":
    main()
