"""The client against a server that misbehaves."""

import asyncio
import os
import ssl
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import trustme
import uvloop

from synthorg import (
    AsyncClient,
    Client,
    ConfigError,
    Conflict,
    Forbidden,
    InvalidRequest,
    NotFound,
    RequestError,
    TooLarge,
    Unauthorized,
    Unavailable,
)
from tests.support.broker import free_port
from tests.support.scripted_api import HANG_UP, ScriptedApi, problem

STATS = b'{"tasks":{"queued":7}}'


@pytest.fixture(params=["blocking", "async"])
def call(request):
    """Call a method of either client."""

    def call(url, method, *args, client=None, **kwargs):
        options = {"token": None, **(client or {})}
        if request.param == "blocking":
            return getattr(Client(url, **options), method)(*args, **kwargs)
        return asyncio.run(getattr(AsyncClient(url, **options), method)(*args, **kwargs))

    return call


def nobody():
    return f"http://127.0.0.1:{free_port()}"


@pytest.mark.parametrize(
    "trouble",
    [
        HANG_UP,
        problem(503, "busy"),
        b"HTTP/1.1 502 Bad Gateway\r\ncontent-length: 6\r\nconnection: close\r\n\r\n<html>",
        b'HTTP/1.1 201 Created\r\ncontent-length: 99\r\n\r\n{"ids":',
        b"INFO {}\r\n",
    ],
)
def test_a_submission_is_sent_again_under_the_same_id(call, trouble):
    with ScriptedApi(trouble, trouble) as api:
        handle = call(api.url, "submit", "add", args=[1, 2])
    assert [seen.body["tasks"][0]["id"] for seen in api.seen] == [handle.id] * 3


def test_retries_end_with_a_clear_error(call):
    url = nobody()
    with pytest.raises(Unavailable, match=f"cannot reach the API at {url}.*synthorg serve"):
        call(url, "submit", "add", client={"retry_seconds": 0.1})


def test_what_may_have_happened_is_not_repeated_unless_that_is_harmless(call):
    with ScriptedApi(HANG_UP) as api, pytest.raises(Unavailable, match="no answer"):
        call(api.url, "replay", "a")
    assert len(api.seen) == 1


def test_the_next_server_takes_over_and_stays_in_use():
    with ScriptedApi(problem(503, "draining")) as second, ScriptedApi() as third:
        client = Client(f"{nobody()}, {second.url},{third.url}", token=None)
        client.submit("add")
        client.submit("add")
    assert (len(second.seen), len(third.seen)) == (1, 2)


async def test_without_retry_there_is_one_try_and_the_next_call_moves_on():
    with ScriptedApi((200, [1])) as api:
        client = AsyncClient(api_url=f"{nobody()},{api.url}", token=None)
        with pytest.raises(Unavailable):
            await client.request("GET", "/x", shape=list[int], retry=False)
        assert await client.request("GET", "/x", shape=list[int], retry=False) == [1]
    assert [seen.path for seen in api.seen] == ["/api/v1/x"]


def test_silence_ends_at_the_timeout(call):
    release = threading.Event()
    with ScriptedApi(release) as api:
        with pytest.raises(Unavailable, match=r"no answer in 0\.05 s"):
            call(api.url, "request", "GET", "/x", shape=dict, timeout=0.05, retry=False)
        release.set()


@pytest.mark.parametrize(
    "kind", [Unauthorized, Forbidden, NotFound, Conflict, TooLarge, InvalidRequest, RequestError]
)
def test_a_problem_becomes_its_exception(kind):
    with ScriptedApi(problem(kind.status, "why", "the cause", "name")) as api:
        with pytest.raises(RequestError, match="the cause") as raised:
            Client(api.url, token=None).stats()
        assert (type(raised.value), raised.value.code, raised.value.field) == (kind, "why", "name")


@pytest.mark.parametrize("answer", [(200, "hello"), (404, {"detail": "Not Found"})])
def test_another_program_on_the_port_is_recognised(answer):
    with ScriptedApi(answer) as api, pytest.raises(RequestError, match="check api_url") as raised:
        Client(api.url, token=None).get("a")
    assert not isinstance(raised.value, NotFound)


@pytest.mark.parametrize(
    "answer",
    [
        b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n2\r\n%b\r\n14\r\n%b\r\n0\r\n\r\n"
        % (STATS[:2], STATS[2:]),
        b"HTTP/1.0 200 OK\r\n\r\n" + STATS,
        b"HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\ncontent-length: 22\r\n\r\n" + STATS,
    ],
)
def test_every_framing_of_an_answer_is_read(call, answer):
    with ScriptedApi(answer) as api:
        assert call(api.url, "stats").tasks == {"queued": 7}


def test_an_id_cannot_change_the_path():
    with ScriptedApi(problem(404, "not_found")) as api:
        client = Client(api.url, token=None)
        for task_id in ("a?b#c d\r\nx: y", "..", "a/cancel", ""):
            with pytest.raises(NotFound):
                client.get(task_id)
    assert [seen.path for seen in api.seen] == ["/api/v1/tasks/a%3Fb%23c%20d%0D%0Ax%3A%20y"]


def test_one_connection_serves_successive_loops():
    with ScriptedApi() as api:
        client = AsyncClient(api.url, token=None)
        for run in (asyncio.run, uvloop.run, asyncio.run):
            run(client.submit("add"))
    assert len(api.seen) == 3
    assert len({seen.port for seen in api.seen}) == 1


def test_threads_with_their_own_loops_get_their_own_answers():
    with ScriptedApi() as api, ThreadPoolExecutor(8) as pool:
        blocking, awaited = Client(api.url, token=None), AsyncClient(api.url, token=None)

        def submit(n):
            if n % 2:
                return blocking.submit("add", id=f"t{n}").id
            return asyncio.run(awaited.submit("add", id=f"t{n}")).id

        assert list(pool.map(submit, range(100))) == [f"t{n}" for n in range(100)]


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_leaves_the_parents_connection_alone():
    with ScriptedApi() as api:
        client = Client(api.url, token=None)
        client.submit("before")
        if (pid := os.fork()) == 0:
            try:
                client.submit("child")
            finally:
                os._exit(0)
        os.waitpid(pid, 0)
        client.submit("after")
    before, child, after = api.seen
    assert before.port == after.port != child.port


def test_tls_is_verified_and_carries_large_bodies(call):
    authority = trustme.CA()
    authority.cert_pem.write_to_path("ca.pem")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    text = "x" * 3_000_000
    with ScriptedApi((200, text), tls=context) as api:
        with pytest.raises(Unavailable, match=r"not trusted.*ca_file"):
            call(api.url, "stats")
        trusting, body = {"ca_file": "ca.pem"}, f'"{text}"'.encode()
        assert call(api.url, "request", "POST", "/x", body, shape=str, client=trusting) == text
    assert [seen.body for seen in api.seen] == [text]


def test_a_proxy_is_used_but_never_for_loopback(call, monkeypatch):
    with ScriptedApi() as proxy, ScriptedApi() as api:
        monkeypatch.setenv("http_proxy", proxy.url)
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        call(api.url, "submit", "add")
        call("http://queue.invalid:3001", "submit", "add")
    assert len(api.seen) == 1
    assert [seen.path for seen in proxy.seen] == ["http://queue.invalid:3001/api/v1/tasks/batch"]


def test_settings_are_read_at_the_first_request(monkeypatch):
    client = Client()
    with ScriptedApi() as api:
        Path("synthorg.yaml").write_text(f"api_url: {api.url}/\n")
        monkeypatch.setenv("SYNTHORG_TOKEN", "secret")
        client.submit("add")
        Client(api.url).submit("add")
        Client(api.url, token=None).submit("add")
    sent = [seen.headers.get("authorization") for seen in api.seen]
    assert sent == ["Bearer secret", "Bearer secret", None]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"api_url": "nats://127.0.0.1:4222"}, "expected http://"),
        ({"api_url": "http://127.0.0.1:port"}, "expected http://"),
        ({"api_url": " , "}, "empty"),
        ({"api_url": "http://me:secret@127.0.0.1"}, "set token instead"),
        ({"api_url": "127.0.0.1:1", "token": "secret\r\nx: y"}, "printable"),
        ({"api_url": "https://127.0.0.1:1", "ca_file": "missing.pem"}, "missing.pem"),
    ],
)
def test_wrong_access_is_a_config_error_without_the_secret(arguments, message):
    with pytest.raises(ConfigError, match=message) as raised:
        Client(**{"token": None, **arguments}).stats()
    assert "secret" not in str(raised.value)


def test_long_lists_are_split_by_count_and_by_bytes():
    with ScriptedApi() as api:
        client = Client(api.url, token=None)
        handles = client.submit_many({"name": "add", "id": f"t{n}"} for n in range(5001))
        client.submit_many([{"name": "add", "args": ["x" * 4_000_000]}] * 9)
    assert [len(seen.body["tasks"]) for seen in api.seen] == [5000, 1, 8, 1]
    assert [handle.id for handle in handles] == [f"t{n}" for n in range(5001)]


def test_an_error_in_a_later_request_counts_from_the_start_of_the_list():
    ids = [f"t{n}" for n in range(5000)]
    refusal = problem(422, "unknown_tier", "tasks[1].tier: unknown", "tasks[1].tier")
    with ScriptedApi((201, {"ids": ids}), refusal) as api, pytest.raises(InvalidRequest) as raised:
        Client(api.url, token=None).submit_many([{"name": "add"}] * 5002)
    assert (str(raised.value), raised.value.field) == (
        "tasks[5001].tier: unknown",
        "tasks[5001].tier",
    )
    assert raised.value.__notes__ == ["the first 5,000 tasks were accepted"]


async def test_an_outage_fails_all_who_waited_through_it():
    with ScriptedApi(*[problem(503, "busy")] * 10) as api:
        client = AsyncClient(api.url, token=None, retry_seconds=0)
        calls = [client.submit("add") for _ in range(5001)]
        errors = await asyncio.gather(*calls, return_exceptions=True)
    assert {type(error) for error in errors} == {Unavailable}
    assert {len(seen.body["tasks"]) for seen in api.seen} == {5000}


def test_producers_load_nothing_heavy():
    script = """
import sys
from synthorg import App, AsyncClient, Client, TaskHandle, current_task
App().task(name="x")(lambda: None)
assert not {"rich", "httpx", "pydantic"} & set(sys.modules)
Client(sys.argv[1], token=None).submit("add")
print(*{"pydantic", "nats", "sqlalchemy", "fastapi", "yaml", "opentelemetry"} & set(sys.modules))
"""
    with ScriptedApi() as api:
        loaded = subprocess.check_output([sys.executable, "-c", script, api.url], text=True)
    assert loaded.split() == []


@pytest.mark.parametrize("awaited", [False, True])
def test_a_wait_outlasts_an_outage_that_a_submission_would_not(awaited):
    done = 200, {"items": [{"id": "a", "status": "completed", "result": 3}]}
    with ScriptedApi(HANG_UP, problem(503, "busy"), done) as api:
        handle = Client(api.url, token=None, retry_seconds=0).handle("a")
        assert (asyncio.run(handle.aresult()) if awaited else handle.result()) == 3
