"""Events kept on disk until their destination confirms them. Synchronous, and free of NATS."""

from synthorg.spool.drain import Drained, Rejection, SendResult, adrain, drain
from synthorg.spool.store import Spool, SpoolEvent, StoredEvent

__all__ = [
    "Drained",
    "Rejection",
    "SendResult",
    "Spool",
    "SpoolEvent",
    "StoredEvent",
    "adrain",
    "drain",
]
