"""The TaskEngine: the one writer, its mutations, its observers and its maintenance jobs."""
