"""An HTTP proxy that loses replies after the server has acted on their requests."""

import http.client
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class LossyProxy(ThreadingHTTPServer):
    """The first reply to each distinct request that `loses` picks is lost."""

    daemon_threads = True

    def __init__(self, port, loses):
        super().__init__(("127.0.0.1", 0), _Forward)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self.port = port
        self.loses = loses
        self.lost = set()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *exc):
        self.shutdown()
        self.server_close()


class _Forward(BaseHTTPRequestHandler):
    def forward(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        upstream = http.client.HTTPConnection("127.0.0.1", self.server.port, timeout=60)
        upstream.request(self.command, self.path, body)
        response = upstream.getresponse()
        data = response.read()
        upstream.close()
        request = (self.command, self.path, body)
        if self.server.loses(*request) and request not in self.server.lost:
            self.server.lost.add(request)
            return
        self.send_response(response.status)
        self.send_header("content-type", response.getheader("content-type", "application/json"))
        self.send_header("content-length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    do_GET = do_POST = do_PUT = do_PATCH = forward

    def log_message(self, *args):
        pass
