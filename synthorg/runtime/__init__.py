"""Child processes, pipes, threads and wake-ups, for both the server and the workers."""
