"""Who the caller is."""

from fastapi import Request, Response
from msgspec import Struct

from synthorg.config.model import Role
from synthorg_api.routes.base import new_router, reply, spec

router = new_router()


class Identity(Struct):
    """`name` is None on a server without tokens, where everyone is an admin."""

    role: Role
    name: str | None


@router.get("/me", **spec("read", Identity))
async def get_identity(request: Request) -> Response:
    """The role and name of the caller's token."""
    return reply(Identity(*request.scope["caller"]))
