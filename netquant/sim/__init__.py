"""The nodes and links of a loop are handlers of events. They use no socket, no clock and no global randomness."""
