"""Who may do what: bearer tokens with roles or, without any, programs on this machine."""

import hashlib
import hmac
import ipaddress
import secrets
from functools import lru_cache
from typing import NamedTuple, get_args
from urllib.parse import urlsplit

from starlette.types import Scope

from synthorg.config.model import AuthSettings, Role
from synthorg.errors import Forbidden, Unauthorized

#: Each role may do all that those before it may.
_RANK = {role: rank for rank, role in enumerate(get_args(Role))}


class Caller(NamedTuple):
    role: Role
    #: None on a server without tokens.
    name: str | None


_ANYONE = Caller("admin", None)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower().rstrip(".").rpartition(".")[2] == "localhost"


@lru_cache(maxsize=64)
def _names_this_machine(host: bytes) -> bool:
    try:
        return is_loopback(urlsplit(b"//" + host).hostname.decode())  # type: ignore[union-attr]
    except (ValueError, AttributeError):
        return False


class AccessControl:
    def __init__(self, auth: AuthSettings) -> None:
        self._callers = [
            (each.digest, Caller(each.role, each.name or f"{each.role}:{each.digest.hex()[:8]}"))
            for each in auth.tokens
        ]

    @property
    def needs_token(self) -> bool:
        return bool(self._callers)

    def own_token(self) -> str | None:
        """Make a token for handlers that run in this process, if tokens are needed."""
        if not self._callers:
            return None
        token = secrets.token_urlsafe(32)
        self._callers.append((hashlib.sha256(token.encode()).digest(), Caller("worker", "server")))
        return token

    def authorize(self, scope: Scope, role: Role | None) -> Caller | None:
        """Return the caller, who has at least `role`. A route without a role needs no token."""
        headers: dict[bytes, bytes] = dict(scope["headers"])
        if not self._callers:
            _refuse_web_pages(headers)
            return _ANYONE
        if role is None:
            return None
        caller = self._identify(headers.get(b"authorization", b""))
        if _RANK[caller.role] < _RANK[role]:
            raise Forbidden(f"this needs the role {role}, and the token has the role {caller.role}")
        return caller

    def _identify(self, authorization: bytes) -> Caller:
        scheme, _, token = authorization.partition(b" ")
        if scheme.lower() != b"bearer":
            raise Unauthorized(
                "a token is needed: send Authorization: Bearer TOKEN, or set SYNTHORG_TOKEN"
            )
        # Digests are of one length and all are compared, so the time taken gives nothing away.
        digest = hashlib.sha256(token.strip()).digest()
        found = [caller for known, caller in self._callers if hmac.compare_digest(known, digest)]
        if not found:
            raise Unauthorized("the token is not one of this server's auth.tokens")
        return found[0]


def _refuse_web_pages(headers: dict[bytes, bytes]) -> None:
    # A page can point its own host name at 127.0.0.1, or send a request that it cannot read.
    host, origin = headers.get(b"host"), headers.get(b"origin")
    if host is not None and not _names_this_machine(host):
        raise Forbidden(
            "without auth.tokens, the Host header must be localhost or a loopback address",
            code="foreign_host",
        )
    if origin is not None and origin.partition(b"://")[2] != host:
        raise Forbidden(
            "without auth.tokens, requests from other sites' pages are refused",
            code="foreign_origin",
        )
