"""A short way to the busiest routes.

FastAPI's middleware and router cost a single submission as much as storing it does. These routes
have no parameters, and check their own roles and bodies, so they need none of that.
"""

from fastapi import FastAPI, Request
from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope, Send

from synthorg.errors import RequestError
from synthorg_api import problems
from synthorg_api.routes.base import API, GuardedRoute

_BUSIEST = {("POST", f"{API}/tasks"), ("POST", f"{API}/tasks/batch"), ("PATCH", f"{API}/tasks")}


class FastPath:
    def __init__(self, app: FastAPI) -> None:
        self._app = app
        self._handlers = {
            (method, route.path): route.get_route_handler()
            for route in app.routes
            if isinstance(route, GuardedRoute)
            for method in route.methods or ()
            if (method, route.path) in _BUSIEST
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        handle = self._handlers.get((scope["method"], scope["path"]))
        # FastAPI makes the span of a request that is part of a trace.
        if handle is None or b"traceparent" in dict(scope["headers"]):
            return await self._app(scope, receive, send)
        scope["app"] = self._app
        try:
            response = await handle(Request(scope, receive))
        except (RequestError, ClientDisconnect) as error:
            response = problems.problem_for(error)
        except Exception as error:
            await problems.problem_for(error)(scope, receive, send)
            raise
        return await response(scope, receive, send)
