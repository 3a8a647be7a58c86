"""Sending calls to the API: which server, how often to try, and when to give up."""

import asyncio
import contextlib
import math
import random
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from msgspec.structs import replace

from synthorg.client import calls, responses
from synthorg.client.calls import Call
from synthorg.client.failover import Failover
from synthorg.client.per_loop import PerLoop
from synthorg.client.target import DEADLINE_GRACE, Entry, RawOutcome, Target
from synthorg.client.waiting import refuse_on_server_loop, served_urls
from synthorg.errors import ConfigError, NotFound, RequestError, Unavailable
from synthorg.tasks.views import Task

if TYPE_CHECKING:
    import httpx
    from tenacity import RetryCallState

    from synthorg.client.endpoint import Endpoint
    from synthorg.config import Settings

T = TypeVar("T")

RETRY_SECONDS = 10.0
#: Requests beyond these wait their turn, so that a large `gather` cannot use up descriptors.
_MAX_IN_FLIGHT = 100
#: Codes of `Unavailable` that the caller should hear of at once.
_PERMANENT_CODES = ("untrusted_certificate", "agent_busy")


@dataclass(frozen=True)
class ApiAccess:
    """Where the API is, and how to be let in. `api_url` may list several, with commas."""

    api_url: str
    token: str | None = field(default=None, repr=False)
    ca_file: str | Path | None = None

    @classmethod
    def of(cls, settings: "Settings") -> "ApiAccess":
        token = settings.token.get_secret_value() if settings.token else None
        return cls(settings.api_url, token, settings.ca_file)


class Remote(Target):
    """The API's servers, of which one is in use until it fails.

    There is no lock here, so a fork cannot leave one taken. `max_timeout` is the longest that a
    call without a timeout of its own waits for a slow server.
    """

    def __init__(
        self,
        access: Callable[[], ApiAccess],
        retry_seconds: float = RETRY_SECONDS,
        *,
        max_timeout: float = calls.TIMEOUT,
    ) -> None:
        self._access = access
        self._retry_seconds = retry_seconds
        self._max_timeout = max_timeout
        self._retry_after = 0.0
        self._in_flight = PerLoop(lambda: asyncio.Semaphore(_MAX_IN_FLIGHT))
        self._endpoints: list[Endpoint] = []
        self._failover = Failover(1, max_timeout)

    @property
    def endpoints(self) -> "list[Endpoint]":
        if self._endpoints:
            return self._endpoints
        from synthorg.client.endpoint import Endpoint

        access = self._access()
        urls = dict.fromkeys(url.strip() for url in access.api_url.split(",") if url.strip())
        if not urls:
            raise ConfigError("api_url: it is empty")
        self._failover = Failover(len(urls), self._max_timeout)
        self._endpoints = [Endpoint(url, access.token, access.ca_file) for url in urls]
        return self._endpoints

    def send(self, call: Call[T], *, retry: bool = True) -> T:
        if served_urls:
            refuse_on_server_loop(self._current()[1].url)
        # Setting tenacity up costs a tenth of a request, so the first try goes without.
        try:
            return self._try(call)
        except Unavailable as error:
            if not (retry and _may_repeat(call, error)):
                raise
        from tenacity import Retrying

        answer: T = Retrying(**self._retry_policy(call))(self._try, call)
        return answer

    async def asend(self, call: Call[T], *, retry: bool = True) -> T:
        try:
            return await self._atry(call)
        except Unavailable as error:
            if not (retry and _may_repeat(call, error)):
                raise
        from tenacity import AsyncRetrying

        return await AsyncRetrying(**self._retry_policy(call))(self._atry, call)

    def send_to_any(self, call: Call[T]) -> T:
        """Try each server once, without a pause."""
        return self._try_each(lambda: call)

    def lines(self, call: Call[None]) -> Iterator[bytes]:
        """Yield the lines of an answer that has no end."""
        index, endpoint = self._current()
        try:
            with endpoint.stream(call) as response:
                if not response.is_success:
                    response.read()
                    raise responses.response_error(response, endpoint.url)
                # httpx's `iter_lines` also splits at Unicode line ends, which JSON may hold.
                partial = b""
                for chunk in response.iter_bytes():
                    *complete, partial = (partial + chunk).split(b"\n")
                    yield from complete
        except Unavailable:
            self._failover.leave(index)
            raise

    def close(self) -> None:
        for endpoint in self._endpoints:
            endpoint.close()

    def _current(self) -> "tuple[int, Endpoint]":
        endpoints, index = self.endpoints, self._failover.current
        return index, endpoints[index]

    def _try_each(self, build: Callable[[], Call[T]]) -> T:
        for _ in self.endpoints[1:]:
            with contextlib.suppress(Unavailable):
                return self._try(build())
        return self._try(build())

    def _try(self, call: Call[T]) -> T:
        (index, endpoint), began, response = self._current(), time.monotonic(), None
        try:
            response = endpoint.send(self._with_timeout(call, index, began))
            return self._parse(call, response, endpoint)
        except Unavailable as error:
            self._record_failure(index, error, response, began)
            raise error from None

    async def _atry(self, call: Call[T], *, limited: bool = True) -> T:
        limited = limited and not call.waits
        async with self._in_flight.get() if limited else contextlib.nullcontext():
            (index, endpoint), began, response = self._current(), time.monotonic(), None
            try:
                response = await endpoint.asend(self._with_timeout(call, index, began))
                return self._parse(call, response, endpoint)
            except Unavailable as error:
                self._record_failure(index, error, response, began)
                raise error from None

    def _with_timeout(self, call: Call[T], index: int, now: float) -> Call[T]:
        if not _uses_failover_timeout(call):
            return call
        return replace(call, timeout=self._failover.timeout(index, len(call.body or b""), now))

    def _parse(self, call: Call[T], response: "httpx.Response", endpoint: "Endpoint") -> T:
        # A quick heartbeat does not show that the slower requests would now be in time.
        if _uses_failover_timeout(call):
            self._failover.reset_timeout()
        return responses.parse(call, response, endpoint.url)

    def _record_failure(
        self, index: int, error: Unavailable, response: "httpx.Response | None", began: float
    ) -> None:
        now = time.monotonic()
        if response is not None:
            self._failover.record_error_response(index, now)
        elif error.code == "no_answer":
            self._failover.record_no_response(index, now - began, now)
        else:
            self._failover.leave(index)
        retry_after = response.headers.get("retry-after", "") if response is not None else ""
        self._retry_after = float(retry_after) if retry_after.isdecimal() else 0.0

    def _retry_policy(self, call: Call[object]) -> dict[str, Any]:
        from tenacity import retry_if_exception

        count, seconds = len(self.endpoints), self._retry_seconds

        def failure(state: "RetryCallState") -> RequestError:
            error = state.outcome.exception() if state.outcome else None
            assert isinstance(error, RequestError)
            return error

        def pause(state: "RetryCallState") -> float:
            rounds, untried = divmod(state.attempt_number, count)
            if untried and not rounds:
                return 0.0
            backoff = min(0.025 * 2 ** min(rounds, 10), 1.0) * random.uniform(0.5, 1)
            delay: float = max(backoff, self._retry_after / count)
            return max(0.0, min(delay, seconds - (state.seconds_since_start or 0)))

        def stop(state: "RetryCallState") -> bool:
            expired = (state.seconds_since_start or 0) >= seconds
            return expired and state.attempt_number + 1 >= count

        def give_up(state: "RetryCallState") -> None:
            error = failure(state)
            hint = "; is `synthorg serve` running there?" if error.code == "unreachable" else ""
            raise Unavailable(f"{error}, after trying for {seconds:g} s{hint}", code=error.code)

        repeat = retry_if_exception(lambda error: _may_repeat(call, error))
        return {"retry": repeat, "wait": pause, "stop": stop, "retry_error_callback": give_up}

    def submit(self, entries: Sequence[Entry]) -> list[str]:
        return self.send(calls.submit_batch(entries))

    async def asubmit(self, entries: Sequence[Entry]) -> list[str]:
        return await self.asend(calls.submit_batch(entries))

    # Those who wait for results try again themselves, until their own deadlines.
    def outcomes(
        self, ids: Sequence[str], wait: float, deadline: float = math.inf
    ) -> list[RawOutcome]:
        try:
            return self._outcomes(ids, wait, deadline)
        except NotFound:
            # There is no waiting for an unknown task, and that must not fail the others.
            return self._outcomes(ids, 0, deadline)

    def _outcomes(self, ids: Sequence[str], wait: float, deadline: float) -> list[RawOutcome]:
        def build() -> Call[list[RawOutcome]]:
            left = max(0.0, deadline - time.monotonic())
            call = calls.outcomes(ids, min(wait, left))
            return replace(call, timeout=min(call.timeout, left + DEADLINE_GRACE))

        return self._try_each(build)

    async def aoutcomes(self, ids: Sequence[str], wait: float) -> list[RawOutcome]:
        try:
            return await self._aoutcomes(ids, wait)
        except NotFound:
            return await self._aoutcomes(ids, 0)

    async def _aoutcomes(self, ids: Sequence[str], wait: float) -> list[RawOutcome]:
        call = calls.outcomes(ids, wait)
        for _ in self.endpoints[1:]:
            with contextlib.suppress(Unavailable):
                return await self._atry(call, limited=not wait)
        return await self._atry(call, limited=not wait)

    def get(self, task_id: str) -> Task:
        return self.send(calls.get(task_id))

    async def aget(self, task_id: str) -> Task:
        return await self.asend(calls.get(task_id))

    def cancel(self, task_id: str) -> Task:
        return self.send(calls.cancel(task_id))

    async def acancel(self, task_id: str) -> Task:
        return await self.asend(calls.cancel(task_id))


def _uses_failover_timeout(call: Call[object]) -> bool:
    return call.repeatable and call.timeout == calls.TIMEOUT


def _may_repeat(call: Call[object], error: BaseException) -> bool:
    if not isinstance(error, Unavailable) or error.code in _PERMANENT_CODES:
        return False
    return call.repeatable or error.code != "no_answer"
