"""Messages between tasks, agents and services. docs/messaging.md says which layer to pick.

Importing this package loads neither nats-py nor pyzmq; opening a back end does.
"""

from synthorg.messaging.agents.models import AgentMessage, AgentReply
from synthorg.messaging.bus.base import MessageBus
from synthorg.messaging.bus.models import Channel, ChannelType, Envelope, Message, direct_channel
from synthorg.messaging.errors import (
    AgentFailed,
    AgentNotFound,
    AlreadyRunning,
    ChannelExists,
    ChannelNotFound,
    HandlerFailed,
    NoReply,
    NoResponders,
    NotRunning,
    NotSubscribed,
    Unsupported,
)
from synthorg.messaging.factory import open_bus, open_transport
from synthorg.messaging.transport.base import Transport
from synthorg.messaging.transport.driver import Driver, Packet
from synthorg.messaging.transport.message import TransportMessage
from synthorg.messaging.transport.subscription import Subscription
from synthorg.spool.errors import SpoolError, SpoolFull

__all__ = [
    "AgentFailed",
    "AgentMessage",
    "AgentNotFound",
    "AgentReply",
    "AlreadyRunning",
    "Channel",
    "ChannelExists",
    "ChannelNotFound",
    "ChannelType",
    "Driver",
    "Envelope",
    "HandlerFailed",
    "Message",
    "MessageBus",
    "NoReply",
    "NoResponders",
    "NotRunning",
    "NotSubscribed",
    "Packet",
    "SpoolError",
    "SpoolFull",
    "Subscription",
    "Transport",
    "TransportMessage",
    "Unsupported",
    "direct_channel",
    "open_bus",
    "open_transport",
]
