"""Apps, their handlers, and running them."""
