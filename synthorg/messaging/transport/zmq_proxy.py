"""The XSUB/XPUB proxy that ZeroMQ transports meet at, and their CURVE keys."""

import contextlib
import threading
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.auth.certs import load_certificate, load_certificates
from zmq.auth.thread import ThreadAuthenticator

from synthorg.config.messaging import ZmqSettings
from synthorg.errors import ConfigError, StartupError

#: Messages that wait for one peer. The proxy drops what a subscribing process leaves beyond it.
HIGH_WATER_MARK = 50_000


@dataclass(frozen=True, repr=False)
class CurveKeys:
    """This process's key pair, the proxy's public key, and whom a proxy run here lets in."""

    public: bytes
    secret: bytes
    proxy: bytes
    clients: frozenset[bytes]

    def callback(self, _domain: str, key: bytes) -> bool:
        """Decide on a client; pyzmq calls this by name."""
        return key in self.clients


def load_curve(settings: ZmqSettings) -> CurveKeys | None:
    if settings.curve_key_file is None:
        return None
    public, secret = _certificate(settings.curve_key_file)
    if secret is None:
        raise ConfigError(f"{settings.curve_key_file} has no secret key; name the .key_secret file")
    proxy = _certificate(settings.curve_proxy_file)[0] if settings.curve_proxy_file else public
    if settings.start_proxy and proxy != public:
        raise ConfigError("the process that starts the proxy needs the proxy's own curve_key_file")
    clients = {public}
    if settings.curve_clients_dir is not None:
        try:
            clients.update(load_certificates(settings.curve_clients_dir))
        except (OSError, ValueError) as error:
            raise ConfigError(f"cannot read curve_clients_dir: {error}") from None
    return CurveKeys(public, secret, proxy, frozenset(clients))


def _certificate(path: Path) -> tuple[bytes, bytes | None]:
    try:
        public, secret = load_certificate(path)
    except (OSError, ValueError) as error:
        raise ConfigError(
            f"cannot read a CURVE certificate: {error}; expected a file as "
            "zmq.auth.create_certificates writes it, in ASCII or UTF-8"
        ) from None
    if any(key is not None and len(key) != 40 for key in (public, secret)):
        raise ConfigError(f"{path} is not a CURVE certificate: a key has 40 characters")
    return public, secret


class Proxy:
    """Forwards on a thread of its own, which does not hold the GIL. Creating it starts it."""

    def __init__(self, settings: ZmqSettings, curve: CurveKeys | None) -> None:
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._authenticator: ThreadAuthenticator | None = None
        self._sockets = [self._context.socket(zmq.XSUB), self._context.socket(zmq.XPUB)]
        if curve is not None:
            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
            self._authenticator.configure_curve_callback(credentials_provider=curve)
        urls = (settings.publish_url, settings.subscribe_url)
        for socket, url in zip(self._sockets, urls, strict=True):
            socket.hwm, socket.linger, socket.ipv6 = HIGH_WATER_MARK, 1000, "[" in url
            if curve is not None:
                socket.curve_secretkey, socket.curve_server = curve.secret, True
            try:
                socket.bind(url.replace("//localhost:", "//127.0.0.1:"))
            except zmq.ZMQError as error:
                self._close_sockets()
                self.stop()
                raise StartupError(f"cannot start the ZeroMQ proxy on {url}: {error}") from None
        # Publishers send everything here. If they filtered, a subscription would be in force
        # only once it had reached each of them, and no handshake could tell when that is.
        self._sockets[0].send(b"\x01")
        threading.Thread(target=self._forward, name="zmq proxy", daemon=True).start()

    def _forward(self) -> None:
        try:
            with contextlib.suppress(zmq.ContextTerminated):
                zmq.proxy(*self._sockets)
        finally:
            self._close_sockets()

    def _close_sockets(self) -> None:
        for socket in self._sockets:
            socket.close()

    def stop(self) -> None:
        """Block until what is queued has gone out, for a second at most."""
        if self._authenticator is not None:
            self._authenticator.stop()
        self._context.term()
