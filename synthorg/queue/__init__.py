"""Getting ready tasks to workers: the dispatcher, and the queues that it publishes to."""
