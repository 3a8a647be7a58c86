"""Fire-and-forget subjects, queue groups and request-reply, over interchangeable drivers."""
