"""The responses of bulk requests, as the API writes them and the client reads them."""

from msgspec import Struct


class Ids(Struct):
    ids: list[str]


class Cancelled(Struct):
    cancelled: int


class Purged(Struct):
    purged: int
