"""What the spool raises."""

from synthorg.errors import SynthOrgError


class SpoolError(SynthOrgError):
    """The spool's file cannot be used."""


class SpoolFull(SpoolError):
    """The spool holds as many events for the destination as it may. Nothing was added."""
