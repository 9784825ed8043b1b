"""The two engines that drive a simulation: `inline` in one process, and `processes` over ZeroMQ."""
