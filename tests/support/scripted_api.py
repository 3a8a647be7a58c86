"""A stand-in for the API on a loopback port, which misbehaves as a test tells it to."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

HANG_UP = "hang up"


class Seen(NamedTuple):
    method: str
    path: str
    headers: dict
    body: object
    port: int


def problem(status, code, detail="refused", field=None):
    return status, {"status": status, "code": code, "detail": detail, "field": field}


class ScriptedApi(ThreadingHTTPServer):
    """Answers with `script`, one entry a request, and after that accepts batches.

    An entry is `HANG_UP`, raw bytes, a status with a body, or an event to hang on.
    """

    def __init__(self, *script, tls=None):
        super().__init__(("127.0.0.1", 0), _Answering)
        if tls is not None:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        self.script = list(script)
        self.seen = []
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *exc):
        self.shutdown()
        self.server_close()


class _Answering(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def answer(self):
        data = self.rfile.read(int(self.headers["content-length"]))
        body = json.loads(data) if data else None
        seen = Seen(self.command, self.path, dict(self.headers), body, self.client_address[1])
        self.server.seen.append(seen)
        if self.server.script:
            step = self.server.script.pop(0)
        else:
            step = 201, {"ids": [task["id"] for task in body["tasks"]]}
        if isinstance(step, tuple):
            text = json.dumps(step[1]).encode()
            self.wfile.write(
                b"HTTP/1.1 %d X\r\ncontent-length: %d\r\n\r\n%b" % (step[0], len(text), text)
            )
            return
        self.close_connection = True
        if isinstance(step, bytes):
            self.wfile.write(step)
        elif isinstance(step, threading.Event):
            step.wait(60)

    do_GET = do_POST = do_PUT = do_DELETE = answer

    def log_message(self, *_):
        pass
