"""SynthOrg workers: the supervisor, its processes and the `worker` commands."""
