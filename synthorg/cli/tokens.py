"""`synthorg token`."""

import hashlib
import json as jsonlib
import secrets
from typing import Literal

from cyclopts import App

from synthorg.cli import output
from synthorg.cli.options import Json
from synthorg.errors import ConfigError

app = App(name="token")


@app.command
def create(
    *,
    role: Literal["read", "submit", "worker", "admin"] = "admin",
    name: str | None = None,
    json: Json = False,
) -> None:
    """Print a new token, and the lines that make a server accept it. Nothing is stored.

    Parameters
    ----------
    role
        What it may do. Each role includes those before it.
    name
        Who holds it, for the audit log.
    """
    if name is not None and not (name.isprintable() and 0 < len(name) <= 100):
        raise ConfigError("--name: expected 1 to 100 printable characters")
    token = f"so_{secrets.token_urlsafe(32)}"
    entry = {"token_sha256": hashlib.sha256(token.encode()).hexdigest(), "role": role}
    entry |= {"name": name} if name else {}
    if json:
        return output.print_json({"token": token, **entry})
    output.say(token)
    fields = [f"{key}: {jsonlib.dumps(value, ensure_ascii=False)}" for key, value in entry.items()]
    lines = [
        "",
        "This is shown only once. Its holder sets it as SYNTHORG_TOKEN.",
        "Add this to the server's synthorg.yaml, and restart the server:",
        "",
        "auth:",
        "  tokens:",
        f"    - {fields[0]}",
        *(f"      {field}" for field in fields[1:]),
    ]
    for line in lines:
        output.note(line)
    return None
