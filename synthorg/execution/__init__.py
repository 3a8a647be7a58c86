"""Running tasks: the runner's slots, the executor, the task's context and isolation."""
