"""Two ways to drive the same loop of events: whole in one process, or cut into processes over ZeroMQ."""
