"""Calling a rate-limited model API from many workers. The API here is a local stand-in.

    synthorg dev --app examples.model_api:app --config examples/model_api.yaml
    python -m examples.model_api

With that file's limit the API never answers 429. Leave `--config` out and it does, and the
handler then waits as long as `Retry-After` says.
"""

import math
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

from synthorg import App, Retry, current_task

app = App()
http = build_opener(ProxyHandler({}))


@app.task(tier="frontier", max_attempts=20)
def complete(api: str, prompt: str) -> str:
    try:
        with http.open(api, prompt.encode(), timeout=30) as response:
            answer: str = response.read().decode()
    except HTTPError as error:
        if error.code == 429:
            raise Retry(after=float(error.headers["Retry-After"])) from error
        raise
    current_task().report_usage(tokens=len(prompt.split()) + len(answer.split()))
    return answer


class StandIn(HTTPServer):
    """Allows five calls a second, and ten in a burst."""

    request_queue_size = 100

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Completion)
        self.allowance, self.counted_at = 10.0, time.monotonic()
        self.refused = self.too_soon = 0
        self.not_before: dict[bytes, float] = {}

    def admit(self, prompt: bytes) -> int:
        """Return 0, or the seconds that the caller must wait."""
        now = time.monotonic()
        self.too_soon += now < self.not_before.get(prompt, 0)
        self.allowance, self.counted_at = min(10, self.allowance + 5 * (now - self.counted_at)), now
        if self.allowance >= 1:
            self.allowance -= 1
            return 0
        self.refused += 1
        wait = math.ceil((1 - self.allowance) / 5)
        self.not_before[prompt] = now + wait
        return wait


class Completion(BaseHTTPRequestHandler):
    server: StandIn

    def do_POST(self) -> None:
        prompt = self.rfile.read(int(self.headers["Content-Length"]))
        if wait := self.server.admit(prompt):
            self.send_response(429)
            self.send_header("Retry-After", str(wait))
        else:
            self.send_response(200)
        self.end_headers()
        self.wfile.write(b"" if wait else prompt.upper())

    def log_message(self, *_: object) -> None:
        """Keep the terminal for the summary."""


def main() -> None:
    api = StandIn()
    threading.Thread(target=api.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{api.server_port}"
    handles = complete.options(tokens=10).submit_many((url, f"prompt {n}") for n in range(24))
    answers = [handle.result() for handle in handles]
    print(f"{len(answers)} answers, the last {answers[-1]!r}")
    print(f"{api.refused} calls got 429, and {api.too_soon} came back before Retry-After")


if __name__ == "__main__":
    main()
