"""Events kept on disk until their destination confirms them. Synchronous, and free of NATS."""

from synthorg.spool.drain import Drained, Refusal, Verdict, adrain, drain
from synthorg.spool.store import Event, Spool, StoredEvent

__all__ = ["Drained", "Event", "Refusal", "Spool", "StoredEvent", "Verdict", "adrain", "drain"]
