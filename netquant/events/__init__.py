"""The event queue, the packets that some events carry, and the edges of the loop that packets follow."""
