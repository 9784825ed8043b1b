"""This package holds the event queue, the packets that some events carry, and the edges that packets follow."""
