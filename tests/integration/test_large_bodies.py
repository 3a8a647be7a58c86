"""Large requests and answers wait for room, and nothing else waits behind them."""

import asyncio
import contextlib
import json
import select
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from synthorg.errors import Unavailable
from synthorg_api.budget import ByteBudget

MIB = 1024 * 1024


@pytest.fixture(scope="module")
def server(shared_system):
    return shared_system.server()


def batch(count, size, name="large"):
    return json.dumps({"tasks": [{"name": name, "args": ["x" * size]}] * count}).encode()


@contextlib.contextmanager
def connections(server, count, request):
    with contextlib.ExitStack() as stack:
        opened = [stack.enter_context(socket.socket()) for _ in range(count)]
        for each in opened:
            each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            each.settimeout(30)
            each.connect(("127.0.0.1", server.port))
            each.sendall(request)
        yield opened


def test_stalled_senders_hold_up_only_large_requests_and_lose_their_room_to_them(server):
    head = b"POST /api/v1/tasks/batch HTTP/1.1\r\nHost: 127.0.0.1\r\nTransfer-Encoding: chunked\r\n"
    # More than the kernel buffers, so it has its room by the time that this is sent.
    part = b"\r\n%x\r\n" % (30 * MIB) + b" " * 20 * MIB
    with connections(server, 1, head + part) as stalled, ThreadPoolExecutor(1) as pool:
        server.submit("small")
        server.http.post("/tasks/batch", content=batch(1, MIB // 2)).raise_for_status()
        server.http.patch("/tasks", content=b" " * 2 * MIB + b"{}").raise_for_status()
        assert select.select(stalled, [], [], 0)[0] == []
        large = pool.submit(server.http.post, "/tasks/batch", content=batch(6, 3 * MIB))
        answer = select.select(stalled, [], [], 30)[0][0].recv(1000)
        assert answer.startswith(b"HTTP/1.1 503")
        assert b"retry-after" in answer
        assert large.result().status_code == 201


def test_stalled_readers_hold_up_only_large_answers_and_lose_their_room_to_them(server):
    server.http.post("/tasks/batch", content=batch(5, 3 * MIB, "paged")).raise_for_status()
    request = b"GET /api/v1/tasks?name=paged HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n"
    with connections(server, 3, request) as stalled:
        for each in stalled:
            assert each.recv(12) == b"HTTP/1.1 200"
        assert server.task(server.submit("small"))["name"] == "small"
        assert "slow reader" not in server.log
        page = server.get("/tasks", name="paged")["items"]
        assert [len(task["args"][0]) for task in page] == [3 * MIB] * 5
        assert "slow reader" in server.log


def test_a_request_that_is_refused_or_cut_off_gives_its_room_back(server):
    head = b"POST /api/v1/tasks HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: %d\r\n\r\n"
    for _ in range(3):
        with connections(server, 1, head % (32 * MIB) + b" " * MIB):
            pass
        assert server.http.post("/tasks", content=iter([b"?" * MIB] * 33)).status_code == 413
    assert server.http.post("/tasks/batch", content=batch(1, 2 * MIB)).status_code == 201


async def test_room_goes_in_order_and_a_wait_that_ends_early_takes_none():
    budget = ByteBudget(10, longest_wait=0.05)
    held = await budget.reserve(6)
    first, second = (asyncio.create_task(budget.reserve(size)) for size in (8, 4))
    await asyncio.sleep(0)
    assert budget.try_reserve(1) is None
    first.cancel()
    (await second).release()
    with pytest.raises(Unavailable, match="no room"):
        await budget.reserve(5)
    held.release()
    assert budget.try_reserve(10) is not None
