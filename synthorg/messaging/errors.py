"""What the transport, the bus and the spool raise, whichever back end is in use."""

from synthorg.errors import ConfigError, Conflict, NotFound, RequestError, SynthOrgError
from synthorg.spool.errors import SpoolError as SpoolError
from synthorg.spool.errors import SpoolFull as SpoolFull


class NotRunning(SynthOrgError):
    """The transport or bus has not been started, or has been stopped."""


class AlreadyRunning(SynthOrgError):
    """The bus was started twice."""


class Unsupported(ConfigError):
    """The chosen back end cannot offer what was asked for."""


class NoReply(SynthOrgError, TimeoutError):
    """A request was not answered in time. It may still have been carried out."""


class NoResponders(NoReply):
    """Nobody subscribes to a request's subject, so there is no point in waiting."""


class HandlerFailed(SynthOrgError):
    """The handler that received a request raised an exception."""


class AgentNotFound(NotFound):
    """No running agent has this name or capability."""

    default_code = "agent_not_found"


class AgentFailed(RequestError):
    """The agent crashed on the question, or refused it (code `agent_refused`)."""

    status = 502
    default_code = "agent_failed"


class ChannelNotFound(NotFound):
    """There is no such channel."""

    default_code = "channel_not_found"


class ChannelExists(Conflict):
    """A channel of this name has been created before."""

    default_code = "channel_exists"


class NotSubscribed(Conflict):
    """The subscriber has no queue on this channel."""

    default_code = "not_subscribed"
