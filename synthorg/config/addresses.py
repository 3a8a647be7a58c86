"""From the address that a server listens on to one that reaches it."""

_ANY_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def reachable(host: str) -> str:
    """Return an address at which a listener on `host` is reached from this machine."""
    return _ANY_ADDRESS.get(host, host)


def local_url(host: str, port: int, *, has_tls: bool) -> str:
    """Return the URL of an API that listens there, as seen from its own machine."""
    return f"{'https' if has_tls else 'http'}://{join_address(reachable(host), port)}"
