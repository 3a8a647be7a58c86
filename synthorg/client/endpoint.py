"""One address of the API, and the httpx transports that reach it."""

import ipaddress
import select
import ssl
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from urllib.parse import urlsplit

import httpx

from synthorg.client.calls import Call
from synthorg.client.per_loop import PerLoop
from synthorg.client.transport import LightTransport
from synthorg.errors import ConfigError, Unavailable

_CONNECT_SECONDS = 4.0
_NO_KEEP_ALIVE = httpx.Limits(max_connections=None, max_keepalive_connections=0)


class Endpoint:
    """Sends a call once, and raises `Unavailable` for any network error."""

    def __init__(self, url: str, token: str | None, ca_file: str | Path | None) -> None:
        parsed = _parse(url)
        self.url = str(parsed).rstrip("/")
        self._headers = [
            (b"host", parsed.netloc),
            (b"user-agent", b"synthorg-python"),
            (b"content-type", b"application/json"),
        ]
        if token := (token or "").strip():
            if not (token.isascii() and token.isprintable()):
                raise ConfigError("token: expected printable ASCII characters")
            self._headers.append((b"authorization", b"Bearer " + token.encode()))

        self._tls = _tls(ca_file) if parsed.scheme == "https" else None
        self._proxy = _proxy_for(parsed)
        self._light: LightTransport | None = None
        if self._proxy is None and hasattr(select, "poll"):
            port = parsed.port or (443 if self._tls else 80)
            self._light = LightTransport(parsed.raw_host.decode(), port, self._tls)
        self._blocking = self._light or self._httpx_transport()
        self._async = PerLoop(self._async_transport)

    # These go straight to the transport: the API has no cookies, redirects or challenges, and
    # `httpx.Client.send` spends a third of a request's time in looking for them.
    def send(self, call: Call[object]) -> httpx.Response:
        try:
            response = self._blocking.handle_request(self._request(call))
            response.read()
            return response
        except httpx.RequestError as error:
            raise self._unavailable(error) from None

    async def asend(self, call: Call[object]) -> httpx.Response:
        try:
            response = await self._async.get().handle_async_request(self._request(call))
            await response.aread()
            return response
        except httpx.RequestError as error:
            raise self._unavailable(error) from None

    @contextmanager
    def stream(self, call: Call[object]) -> Iterator[httpx.Response]:
        """Open a response that is read as it arrives."""
        try:
            with httpx.Client(transport=self._httpx_transport()) as client:
                yield client.send(self._request(call), stream=True)
        except httpx.RequestError as error:
            raise self._unavailable(error) from None

    def close(self) -> None:
        if self._light is not None:
            self._light.close()

    # httpx's own pool is not safe across forks or event loops, so it keeps no connections.
    def _httpx_transport(self) -> httpx.HTTPTransport:
        return httpx.HTTPTransport(
            verify=self._tls or True, proxy=self._proxy, limits=_NO_KEEP_ALIVE
        )

    def _async_transport(self) -> httpx.AsyncBaseTransport:
        return self._light or httpx.AsyncHTTPTransport(
            verify=self._tls or True, proxy=self._proxy, limits=_NO_KEEP_ALIVE
        )

    def _request(self, call: Call[object]) -> httpx.Request:
        body, seconds = call.body or b"", call.timeout
        timeout = {"connect": min(seconds, _CONNECT_SECONDS), "read": seconds, "write": seconds}
        request = httpx.Request(
            call.method,
            _url(f"{self.url}{call.root}{call.path}"),
            headers=[*self._headers, *call.headers, (b"content-length", b"%d" % len(body))],
            stream=httpx.ByteStream(body),
            extensions={"timeout": timeout},
        )
        request.read()
        return request

    def _unavailable(self, error: httpx.RequestError) -> Unavailable:
        cause = str(error) or type(error).__name__
        if "CERTIFICATE_VERIFY_FAILED" in cause:
            return Unavailable(
                f"the certificate of {self.url} is not trusted ({cause}); "
                "set ca_file to the authority that signed it",
                code="untrusted_certificate",
            )
        if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout | httpx.ProxyError):
            return Unavailable(f"cannot reach the API at {self.url} ({cause})", code="unreachable")
        return Unavailable(f"no answer from the API at {self.url} ({cause})", code="no_answer")


_url = lru_cache(maxsize=64)(httpx.URL)


def _parse(url: str) -> httpx.URL:
    try:
        text = url if "://" in url else f"http://{url}"
        parsed = httpx.URL(text)
        valid = parsed.scheme in ("http", "https") and parsed.host and urlsplit(text).port != 0
    except (httpx.InvalidURL, ValueError):
        valid = False
    if "@" in url:
        raise ConfigError("api_url: it cannot hold a user or a password; set token instead")
    if not valid or parsed.query or parsed.fragment:
        raise ConfigError(f"api_url: expected http://HOST:PORT or https://HOST:PORT, got {url!r}")
    return parsed.copy_with(path=parsed.path.rstrip("/").removesuffix("/api/v1"))


def _tls(ca_file: str | Path | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file) if ca_file else httpx.create_ssl_context()
    except OSError as error:
        raise ConfigError(f"ca_file: cannot use {ca_file}: {error.strerror}") from None


def _proxy_for(url: httpx.URL) -> str | None:
    try:
        address = ipaddress.ip_address(url.host)
        local = address.is_loopback or address.is_unspecified
    except ValueError:
        local = url.host == "localhost" or url.host.endswith(".localhost")
    proxies = {} if local else urllib.request.getproxies()
    proxy = proxies.get(url.scheme) or proxies.get("all")
    if not proxy or urllib.request.proxy_bypass(url.netloc.decode()):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"
