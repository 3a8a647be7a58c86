"""What operators use over HTTP: events, metrics, bulk changes and the dashboard's files."""

import contextlib
import itertools
import json
import re
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.waiting import until

TOKENS = {role: f"{role}-token-0123456789" for role in ("read", "submit", "admin")}


@pytest.fixture(scope="module")
def server(shared_system):
    tokens = [{"token": token, "role": role, "name": role} for role, token in TOKENS.items()]
    limits = {"frontier": {"max_concurrent": 2, "tokens_per_minute": 1}}
    settings = {"auth": {"tokens": tokens}, "routing": {"rate_limits": limits}}
    server = shared_system.server(settings=settings, token=TOKENS["admin"])
    shared_system.worker(server, "--concurrency", 4, "--queues", "default")
    return server


def as_role(role):
    return {"Authorization": f"Bearer {TOKENS[role]}" if role else ""}


@contextlib.contextmanager
def listening(server, **request):
    """Yield the id that the stream starts after, and its events."""
    with server.http.stream("GET", "/events", **request) as response:
        assert response.headers["content-type"] == "text/event-stream"
        lines = response.iter_lines()
        start = next(line for line in lines if line.startswith("id: "))

        def events():
            for before, line in itertools.pairwise(lines):
                if line.startswith("data: "):
                    event = json.loads(line[6:])
                    assert before == f"id: {event['id']}"
                    yield event

        yield int(start[4:]), events()


def metrics(server):
    response = server.http.get(f"{server.url}/metrics", headers=as_role("read"))
    assert response.headers["content-type"].startswith("text/plain; version=0.0.4")
    return {
        (sample.name.removeprefix("synthorg_"), *sorted(sample.labels.values())): sample.value
        for family in text_string_to_metric_families(response.text)
        for sample in family.samples
    }


def test_the_stream_starts_now_and_resumes_where_it_was_left(server):
    server.result(server.submit("echo"))
    with listening(server) as (start, events):
        task_id = server.submit("echo")
        first = next(events)
    assert (first["id"], first["task_id"], first["type"]) == (start + 1, task_id, "submitted")
    server.result(task_id)
    resuming = {"headers": {"Last-Event-ID": str(first["id"])}, "params": {"after": 0}}
    with listening(server, **resuming) as (_, events):
        assert [next(events)["type"], next(events)["type"]] == ["started", "completed"]
    with listening(server, headers={"Last-Event-ID": str(10**15)}) as (_, events):
        task_id = server.submit("echo")
        assert next(events)["task_id"] == task_id
    server.result(task_id)
    refused = server.http.get("/events", headers={"Last-Event-ID": "soon"})
    assert (refused.status_code, refused.json()["field"]) == (422, "last-event-id")


def test_metrics_count_what_happened(server):
    server.result(server.submit("flaky", 1))
    server.finished(server.submit("give_up"))
    server.submit_all([{"name": "echo", "queue": "idle"}] * 3)
    seen = until(lambda: (now := metrics(server)).get(("dead_letters_made_total",)) and now)
    assert {
        ("tasks_submitted_total", "default", "flaky"): 1,
        ("task_outcomes_total", "default", "flaky", "retried"): 1,
        ("task_outcomes_total", "completed", "default", "flaky"): 1,
        ("task_outcomes_total", "default", "failed", "give_up"): 1,
        ("task_run_seconds_count", "flaky"): 2,
        ("task_run_seconds_bucket", "+Inf", "give_up"): 1,
        ("queue_depth", "idle"): 3,
        ("queue_slots", "idle"): 0,
        ("queue_slots", "default"): 4,
        ("tasks", "default", "failed"): 1,
        ("dead_letters", "permanent_error"): 1,
        ("workers",): 1,
        ("slots",): 4,
        ("broker_up",): 1,
        ("database_up",): 1,
    }.items() <= seen.items()
    assert seen["task_wait_seconds_count", "default"] >= 3
    until(lambda: metrics(server)["queue_oldest_age_seconds", "idle"] > 0)
    until(lambda: sum(point["failed"] for point in server.get("/stats/history")["points"]) == 1)


def test_limits_say_how_much_room_they_have(server):
    server.result(server.submit("echo", tier="frontier", tokens=1))
    runs, tokens = server.get("/stats/limits")["items"]
    assert runs == {
        "kind": "tier",
        "name": "frontier",
        "limit": "max_concurrent",
        "allowed": 2,
        "size": 2,
        "room": 2,
    }
    assert tokens["room"] < tokens["size"] == 1
    assert metrics(server)["limit_used_ratio", "frontier", "tier", "tokens_per_minute"] > 0


def test_every_metric_is_in_the_manual(server):
    manual = (Path(__file__).parents[2] / "docs" / "operations.md").read_text()
    text = server.http.get(f"{server.url}/metrics").text
    served = set(re.findall(r"^# TYPE (synthorg_\w+)", text, re.MULTILINE))
    assert served == set(re.findall(r"^\| `(synthorg_\w+)", manual, re.MULTILINE))


def test_the_number_of_series_does_not_follow_the_number_of_queues(server):
    server.submit_all([{"name": "echo", "queue": f"many{n}", "tenant": "many"} for n in range(600)])
    seen = metrics(server)
    depths = {key[1]: value for key, value in seen.items() if key[0] == "queue_depth"}
    assert len(depths) == 201
    assert {"default", "(other)"} <= depths.keys()
    assert sum(depths.values()) == server.counts()["queued"]
    assert sum(key[0] == "tasks_submitted_total" for key in seen) <= 501
    assert server.call("POST", "/tasks/cancel", {"filter": {"tenant": "many"}})["cancelled"] == 600


def test_a_chain_is_cancelled_whole_and_nothing_else(server):
    chain = [{"id": "link0", "name": "echo", "delay": 600, "args": ["chain"]}] + [
        {"id": f"link{n}", "name": "echo", "depends_on": [f"link{n - 1}"], "args": ["chain"]}
        for n in range(1, 1200)
    ]
    server.submit_all(chain)
    other = server.submit("echo", "apart", delay=600)
    graph = server.get("/tasks/link1/graph")
    assert [task["depends_on"] for task in graph["tasks"][:3]] == [[], ["link0"], ["link1"]]
    assert graph["truncated"]
    assert server.call("POST", "/tasks/cancel", {"filter": {"q": "chain"}}) == {"cancelled": 1200}
    assert server.get("/search/tasks", q="chain", status="failed")["items"] == []
    assert server.task(other)["status"] == "waiting"


def test_failed_tasks_are_replayed_by_their_text(server, shared_system):
    first = server.submit("needs_gate", "mend-me", max_attempts=1)
    second = server.submit("echo", "mend-me", depends_on=[first])
    apart = server.submit("needs_gate", "other", max_attempts=1)
    for each in (second, apart):
        assert server.finished(each)["status"] == "failed"
    shared_system.open_gate("mend-me")
    summary = server.call("POST", "/tasks/replay", {"filter": {"q": "mend-me"}})
    assert summary["refused"] == 0
    assert server.result(second) == "mend-me"
    assert server.history(apart).count("started") == 1


@pytest.mark.parametrize(
    ("role", "request_line", "body", "status"),
    [
        (None, "GET /metrics", None, 401),
        (None, "GET /api/v1/events", None, 401),
        (None, "GET /api/v1/search/tasks", None, 401),
        ("read", "POST /api/v1/tasks/cancel", {"ids": []}, 403),
        ("submit", "POST /api/v1/tasks/cancel", {"ids": []}, 200),
        ("submit", "POST /api/v1/tasks/cancel", {"filter": {}}, 403),
        ("submit", "POST /api/v1/tasks/replay", {"ids": []}, 403),
        ("admin", "POST /api/v1/tasks/cancel", {}, 422),
        ("admin", "POST /api/v1/tasks/cancel", {"filter": {"q": ""}}, 422),
        ("admin", "POST /api/v1/tasks/cancel", {"filter": {"quue": "a"}}, 422),
        ("read", "GET /api/v1/search/tasks?q=%00", None, 422),
        ("read", "GET /api/v1/stats/history?span=1y", None, 422),
        ("read", "GET /api/v1/tasks/nope/graph", None, 404),
        (None, "GET /static/..%2Ffiles.py", None, 404),
    ],
)
def test_roles_and_bad_requests(server, role, request_line, body, status):
    method, path = request_line.split()
    response = server.http.request(method, server.url + path, json=body, headers=as_role(role))
    assert response.status_code == status, response.text


def test_the_page_needs_no_token_and_allows_only_its_own_files(server):
    page = server.http.get(f"{server.url}/", headers=as_role(None))
    policy = page.headers["content-security-policy"]
    assert "default-src 'none'" in policy
    assert "unsafe" not in policy
    assert "set-cookie" not in page.headers
    for path in re.findall(r'(?:src|href)="([^"]+)"', page.text):
        file = server.http.get(f"{server.url}/{path}", headers=as_role(None))
        again = server.http.get(file.url, headers={"If-None-Match": file.headers["etag"]})
        assert (file.status_code, again.status_code) == (200, 304)
    me = server.http.get("/me", headers=as_role("submit"))
    assert me.json() == {"role": "submit", "name": "submit"}


def test_a_stream_ends_cleanly_when_the_server_stops(system):
    server = system.server()
    with listening(server) as (_, events):
        assert server.stop() == 0
        # A stream that was cut off after the server's patience would raise here.
        assert list(events) == []
