"""The dashboard: static files, which are a client of the JSON API like any other."""
