"""Where the two sides are joined: a worker inside the engine's own process."""
