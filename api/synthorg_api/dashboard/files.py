"""Serving the dashboard's files. They hold no data, so they need no token."""

import functools
import hashlib
from pathlib import Path
from typing import NamedTuple

from fastapi import Request, Response

from synthorg.errors import NotFound
from synthorg_api.routes.base import new_router, spec

router = new_router(prefix="")

_FOLDER = Path(__file__).parent / "static"
_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
# With trusted types required and no policy allowed, the browser refuses to parse text as HTML.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self';"
    " base-uri 'none'; form-action 'none'; frame-ancestors 'none';"
    " require-trusted-types-for 'script'; trusted-types 'none'"
)
_HEADERS = {
    "content-security-policy": _POLICY,
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cross-origin-opener-policy": "same-origin",
    "cache-control": "no-cache",
}


class _File(NamedTuple):
    content: bytes
    media_type: str
    tag: str


@functools.cache
def _files() -> dict[str, _File]:
    """A request's path is only ever a key into this, and never reaches the file system."""
    files = {}
    for path in _FOLDER.rglob("*"):
        if media_type := _MEDIA_TYPES.get(path.suffix):
            content = path.read_bytes()
            tag = f'"{hashlib.sha256(content).hexdigest()[:16]}"'
            files[path.relative_to(_FOLDER).as_posix()] = _File(content, media_type, tag)
    return files


@router.api_route("/", methods=["GET", "HEAD"], include_in_schema=False, **spec(None))
@router.get("/static/{name:path}", include_in_schema=False, **spec(None))
async def get_file(request: Request) -> Response:
    name = request.path_params.get("name", "index.html")
    if (file := _files().get(name)) is None:
        raise NotFound(f"the dashboard has no file {name[:200]!r}")
    headers = _HEADERS | {"etag": file.tag}
    if request.headers.get("if-none-match") == file.tag:
        return Response(status_code=304, headers=headers)
    return Response(file.content, headers=headers, media_type=file.media_type)
