"""SynthOrg: a distributed task queue for Python."""
