"""uvicorn, with its signals left to us."""

import contextlib
import ssl
from collections.abc import Generator

import uvicorn
from starlette.types import ASGIApp

from synthorg.config.model import ServerTls
from synthorg.errors import ConfigError


class HttpServer(uvicorn.Server):
    def __init__(self, app: ASGIApp, tls: ServerTls) -> None:
        config = uvicorn.Config(
            app,
            http="httptools",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=5,
            ssl_certfile=tls.cert_file,
            ssl_keyfile=tls.key_file,
        )
        try:
            config.load()
        except (OSError, ssl.SSLError) as error:
            raise ConfigError(
                f"server.tls: cannot load {tls.cert_file} and {tls.key_file}: {error}"
            ) from None
        super().__init__(config)

    @contextlib.contextmanager
    def capture_signals(self) -> Generator[None, None, None]:
        yield
