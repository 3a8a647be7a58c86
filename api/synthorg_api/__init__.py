"""The SynthOrg server: the HTTP API and the `serve` command."""
