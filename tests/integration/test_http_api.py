"""The API as a producer in any language meets it."""

import json
import socket
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

MIB = 1024 * 1024


@pytest.fixture(scope="module")
def server(shared_system):
    server = shared_system.server()
    shared_system.worker(server)
    return server


def refusal(response):
    assert response.headers["content-type"] == "application/problem+json"
    problem = response.json()
    assert problem["status"] == response.status_code
    return problem["status"], problem.get("field")


def test_a_pasted_curl_works_without_a_content_type(server):
    form = {"content-type": "application/x-www-form-urlencoded"}
    response = server.http.post("/tasks", content='{"name": "add", "args": [1, 2]}', headers=form)
    assert response.status_code == 201
    done = server.http.get(server.url + response.headers["location"], params={"wait": 30}).json()
    assert done["result"] == 3


@pytest.mark.parametrize(
    ("body", "status", "field"),
    [
        ("", 422, "body"),
        ('{"name": "add",', 422, "body"),
        ("[]", 422, "body"),
        ("{}", 422, "name"),
        ('{"name": "add", "arg": []}', 422, "arg"),
        ('{"name": "add", "args": {}}', 422, "args"),
        ('{"name": "add", "max_attempts": "3"}', 422, "max_attempts"),
        ('{"name": "add", "priority": "urgent"}', 422, "priority"),
        ('{"name": "add", "tier": "fronteer"}', 422, "tier"),
        ('{"name": "add", "delay": -1}', 422, "delay"),
        ('{"name": "add", "args": [NaN]}', 422, "args[0]"),
        ('{"name": "add", "args": [1e999]}', 422, "args"),
        ('{"name": "add", "kwargs": {"a": "\\ud800"}}', 422, "kwargs.a"),
        ('{"name": "add", "queue": "a.b"}', 422, "queue"),
        ('{"name": "add", "queue": "*"}', 422, "queue"),
        ('{"name": "add", "id": "a >"}', 422, "id"),
        ('{"name": "add", "id": "a\\n"}', 422, "id"),
        ('{"name": "add", "depends_on": ["nobody"]}', 422, "depends_on"),
        pytest.param('{"name": "a", "args": %s}' % ("[" * 102 + "]" * 102), 422, "args", id="deep"),
        pytest.param('{"name": "a", "args": ["%s"]}' % ("x" * 4 * MIB), 413, "args", id="large"),
    ],
)
def test_bad_input_is_refused_by_name_on_both_paths(server, body, status, field):
    before = sum(server.counts().values())
    assert refusal(server.http.post("/tasks", content=body)) == (status, field)
    if field != "body":
        batch = f'{{"tasks": [{{"name": "add"}}, {body}]}}'
        assert refusal(server.http.post("/tasks/batch", content=batch)) == (
            status,
            f"tasks[1].{field}",
        )
    assert sum(server.counts().values()) == before


def test_bad_parameters_and_unknown_things_are_problems_too(server):
    assert refusal(server.http.get("/tasks?status=done")) == (422, "status")
    assert refusal(server.http.get("/tasks?cursor=x")) == (422, "cursor")
    assert refusal(server.http.get("/tasks/a?wait=nan")) == (422, "wait")
    assert refusal(server.http.post("/queues/a.b/pause")) == (422, "name")
    assert refusal(server.http.post("/dead-letters/purge")) == (422, "ids")
    for path in ("/tasks/none", "/tasks/%00", "/dead-letters/none", "/schedules/none", "/nothing"):
        assert refusal(server.http.get(path)) == (404, None)
    assert refusal(server.http.put("/stats")) == (405, None)


def test_oversized_requests_are_refused_without_being_read_to_their_end(server):
    for framing, chunk in (
        (b"content-length: 1000000000", b""),
        (b"transfer-encoding: chunked", b"100000\r\n" + b" " * MIB + b"\r\n"),
    ):
        with socket.create_connection(("127.0.0.1", server.port), timeout=30) as raw:
            raw.sendall(b"POST /api/v1/tasks HTTP/1.1\r\nhost: localhost\r\n%s\r\n\r\n" % framing)
            # The body never ends, so an answer shows that the server did not wait for it.
            raw.sendall(chunk * 33)
            assert raw.recv(12) == b"HTTP/1.1 413"
    for count in (5001, 10_000_000):
        body = '{"tasks": [%s{}]}' % ("{}," * (count - 1))
        assert refusal(server.http.post("/tasks/batch", content=body)) == (413, "tasks")


def test_values_come_back_exactly_as_they_were_sent(server):
    text = (
        '[123456789012345678901234567890,-0.0,1.5e-300,"\\u0000 \\ud83d\\ude00 é </script>",'
        '{"":null,"a.b":[true]},' + "[" * 98 + "]" * 98 + "]"
    )
    key = "ключ \t'\"; DROP TABLE tasks; *.>"
    body = f'{{"name": "echo", "args": [{text}], "idempotency_key": {json.dumps(key)}}}'
    task_id = server.http.post("/tasks", content=body).json()["id"]
    response = server.http.get(f"/tasks/{task_id}?wait=30")
    assert f'"args":[{text}]' in response.text
    assert repr(response.json()["result"]) == repr(json.loads(text))
    assert response.json()["idempotency_key"] == key

    largest = "x" * (4 * MIB - 4)
    assert server.result(server.submit("echo", largest)) == largest


def test_ids_and_keys_make_one_task_on_every_path(server):
    task = {"name": "add", "args": [1, 2], "idempotency_key": "once", "delay": 500}
    with ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(lambda _: server.http.post("/tasks", json=task), range(8)))
    assert sorted(reply.status_code for reply in replies) == [200] * 7 + [201]
    (task_id,) = {reply.json()["id"] for reply in replies}
    assert server.submit_all([task, task]) == [task_id, task_id]
    assert server.task(task_id)["status"] == "waiting"
    assert server.submit_all([task | {"tenant": "other"}]) != [task_id]

    other = task | {"args": [2, 2]}
    assert refusal(server.http.post("/tasks", json=other)) == (409, "idempotency_key")
    assert refusal(server.http.post("/tasks", json={"name": "add", "id": task_id})) == (409, "id")
    batch = {"tasks": [{"name": "add", "id": "left-out"}, other]}
    assert server.http.post("/tasks/batch", json=batch).status_code == 409
    assert server.http.get("/tasks/left-out").status_code == 404


def test_a_task_is_edited_cancelled_and_deleted(server):
    task = server.task(server.submit("add", 1, 2, delay=500))
    path = f"/tasks/{task['id']}"
    assert server.get(path, wait=0.1)["status"] == "waiting"
    stale = server.http.put(f"{path}/options", json={"delay": 0, "expected_version": 99})
    assert stale.json()["code"] == "version_conflict"
    assert server.http.delete(path).json()["code"] == "not_final"
    change = {"delay": 0, "priority": "high", "expected_version": task["version"]}
    assert server.call("PUT", f"{path}/options", change)["priority"] == "high"
    assert server.result(task["id"]) == 3
    assert server.http.post(f"{path}/cancel").status_code == 409
    assert server.http.delete(path).status_code == 204
    assert server.http.get(path).status_code == 404

    waiting = server.submit("add", delay=500)
    with ThreadPoolExecutor(1) as pool:
        poll = pool.submit(server.finished, waiting)
        server.call("POST", f"/tasks/{waiting}/cancel")
        assert poll.result()["status"] == "cancelled"


def test_lists_go_newest_first_by_pages(server):
    ids = server.submit_all({"name": "listed", "tenant": "t", "queue": "q"} for _ in range(7))
    for wanted in ({"name": "listed"}, {"tenant": "t"}, {"queue": "q", "status": "waiting"}):
        seen, cursor = [], {}
        for _ in range(3):
            page = server.get("/tasks", limit=3, **wanted, **cursor)
            seen += [task["id"] for task in page["items"]]
            cursor = {"cursor": page["next_cursor"]}
        assert (seen, page["next_cursor"]) == (ids[::-1], None)
    assert len(server.get("/stats")["tasks"]) == 7
    (add,) = [each for each in server.items("/handlers") if each["name"] == "add"]
    assert (add["description"], add["schema"]["required"]) == ("Add two numbers.", ["a", "b"])


def test_without_tokens_a_web_page_cannot_drive_the_server(server):
    task = {"name": "from_a_page"}
    for headers in (
        {"origin": "https://elsewhere.example"},
        {"origin": "null"},
        {"origin": "http://127.0.0.1:1"},
        {"host": "rebound.example", "origin": "http://rebound.example"},
        {"host": "127.0.0.1.rebound.example"},
    ):
        assert server.http.post("/tasks", json=task, headers=headers).status_code == 403
        assert server.http.get("/connection", headers=headers).status_code == 403
    assert server.items("/tasks", name="from_a_page") == []
    assert server.http.post("/tasks", json=task, headers={"origin": server.url}).status_code == 201


def test_a_full_mutation_queue_is_503_with_retry_after(system):
    server = system.server(settings={"server": {"max_pending_mutations": 1}})
    holder = sqlite3.connect(server.data_dir / "synthorg.db", isolation_level=None)
    holder.execute("BEGIN IMMEDIATE")
    with ThreadPoolExecutor(6) as pool:
        replies = list(pool.map(lambda _: server.http.post("/tasks", json={"name": "a"}), range(6)))
    holder.close()
    full = [reply for reply in replies if reply.json()["code"] == "queue_full"]
    assert {(reply.status_code, reply.headers["retry-after"]) for reply in full} == {(503, "1")}
    assert server.counts() == {}


@pytest.mark.slow
def test_schemathesis_finds_no_server_error(system):
    server = system.server()
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json"]
    command += ["--checks", "not_a_server_error,response_schema_conformance", "--seed", "1"]
    command += ["--phases", "fuzzing", "--max-examples", "25", "--generation-database", "none"]
    command += ["--suppress-health-check", "all", "--exclude-path", "/api/v1/events"]
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(subprocess.run, command, capture_output=True, text=True, timeout=200)
        # Nothing runs its tasks, so its long polls would last their full time.
        while not wait([running], timeout=0.2).done:
            for status in ("waiting", "queued", "running", "retrying"):
                for task in server.items("/tasks", status=status):
                    server.http.post(f"/tasks/{task['id']}/cancel")
    run = running.result()
    assert run.returncode == 0, run.stdout[-8000:] + run.stderr[-2000:]
    assert sum(server.counts().values()) > 0
    assert "Traceback" not in server.log


def test_an_empty_parameter_is_not_given_and_probes_answer_head(server):
    task_id = server.submit("echo", tenant="a=")
    page = server.http.get("/tasks?status=&queue=&name=&tenant=a=&limit=&cursor=")
    assert [task["id"] for task in page.json()["items"]] == [task_id]
    for path in ("healthz", "readyz"):
        assert server.http.head(f"{server.url}/{path}").status_code == 200


def test_a_transition_that_does_not_fit_is_refused_alone(server):
    task_id = server.submit("by_hand")
    claim = {"id": task_id, "status": "running", "worker_id": "me", "lease": "one"}
    transitions = [claim | {"status": "runing"}, claim, 7, claim | {"status": "completed"}]
    answers = server.call("PATCH", "/tasks", {"transitions": transitions})["answers"]
    assert [each.get("status") for each in answers] == [None, "running", None, "completed"]
    assert answers[0]["refusal"]["detail"].startswith("status: ")


def test_a_cancel_reaches_its_run_without_a_heartbeat_and_it_can_then_be_deleted(system):
    server = system.server(lease=1200)
    system.worker(server)
    task_id = server.submit("wait_async")
    system.started(task_id)
    server.call("POST", f"/tasks/{task_id}/cancel")
    server.call("DELETE", f"/tasks/{task_id}")
    assert system.notes(task_id, "end")[0]["cancelled"]
