"""A node's part in the ring, compiled. In Python, reading and writing a tick took twice as long as sending it."""
