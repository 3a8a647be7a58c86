"""SQL, which holds the truth. Operations are plain functions over a `Sql` connection."""
