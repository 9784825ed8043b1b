"""The nodes and links of a loop, as handlers of events: no sockets, no clock, no global randomness."""
