"""The dispatcher's decisions: order, limits, the window and leases. No I/O; time is passed in."""
