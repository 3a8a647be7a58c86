"""One trace through a submitter, the server and a worker, exported to a stand-in collector."""

import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from tests.support.waiting import until


@pytest.fixture
def collector():
    class Collecting(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            for group in ExportTraceServiceRequest.FromString(body).resource_spans:
                about = {each.key: each.value.string_value for each in group.resource.attributes}
                for scope in group.scope_spans:
                    server.spans += [(about["service.name"], span) for span in scope.spans]
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Collecting) as server:
        server.spans = []
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_one_trace_spans_submitter_server_and_worker(system, collector):
    system.env |= {
        "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{collector.server_port}",
        # Nothing is exported but by the flush at a process's exit.
        "OTEL_BSP_SCHEDULE_DELAY": "600000",
        "no_proxy": "127.0.0.1",
    }
    server = system.server()
    worker = system.worker(server, app="traced:app")
    until(lambda: server.get("/agents")["items"])
    script = "import traced; print(traced.root.submit().result(90)['traceparent'])"
    on_the_bus = subprocess.check_output(
        [sys.executable, "-c", script], env=system.env | {"SYNTHORG_API_URL": server.url}, text=True
    )
    assert (worker.stop(), server.stop()) == (0, 0)

    [trace_id] = {span.trace_id.hex() for _, span in collector.spans}
    assert trace_id in on_the_bus
    assert f"trace_id={trace_id}" in next(x for x in worker.log.split("\n") if "in the leaf" in x)
    names = {span.span_id: span.name for _, span in collector.spans}
    tree = {
        (service, names.get(span.parent_span_id), span.name) for service, span in collector.spans
    }
    assert tree >= {
        ("synthorg-client", None, "submit root"),
        ("synthorg-server", "submit root", "POST /api/v1/tasks/batch"),
        ("synthorg-worker", "submit root", "run root"),
        ("synthorg-worker", "run root", "step draft"),
        ("synthorg-worker", "run root", "reuse step draft"),
        ("synthorg-worker", "run root", "submit apart"),
        ("synthorg-worker", "submit apart", "isolate apart"),
        ("synthorg-worker", "isolate apart", "run apart"),
        ("synthorg-worker", "run apart", "the app's own"),
        ("synthorg-worker", "run root", "ask scribe"),
        ("synthorg-worker", "ask scribe", "submit leaf"),
        ("synthorg-worker", "submit leaf", "run leaf"),
        ("synthorg-worker", "run root", "receive ping"),
    }
    verdicts = [span.status.message for _, span in collector.spans if span.name == "run root"]
    assert verdicts == ["ValueError: once more", ""]
