"""The changes of state that the writer applies, one file for each kind."""
