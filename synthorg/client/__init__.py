"""The HTTP API from Python."""

from synthorg.client.clients import AsyncClient, Client
from synthorg.client.handle import TaskHandle

__all__ = ["AsyncClient", "Client", "TaskHandle"]
