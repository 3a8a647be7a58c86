"""PostgreSQL. Importing anything from here needs the extra `postgres`."""
