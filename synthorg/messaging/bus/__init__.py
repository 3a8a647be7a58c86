"""Named channels with a queue for each subscriber and a bounded history."""
