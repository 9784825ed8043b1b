"""The order of events, the packets that some of them carry, and the edges that packets follow."""
