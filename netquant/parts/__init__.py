"""The kinds that a loop is put together from. Each is one file, and one line in its family's table."""
