"""The nodes and links of a loop, as handlers of events. They use no socket, no clock and no global randomness."""
