"""Which task goes where, and when. Nothing here does I/O, and the time is passed in."""
