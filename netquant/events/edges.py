"""The edges of a loop say who sends to whom. Both engines are wired from this list."""

from typing import NamedTuple

MEDIUM = "medium"  # This process simulates every link if there are shared media.


class Edge(NamedTuple):
    """An edge is a one-way connection from the node with the role `source` to the one with the role `target`."""

    name: str
    source: str
    target: str
    host: str | None = None  # the role whose process simulates its link, without shared media; None if it has no link


# A link is simulated outside the controller's process, so the controller never sees a packet that did not arrive.
EDGES = (
    Edge("sensor", "plant", "encoder"),
    Edge("uplink", "encoder", "controller", host="encoder"),
    Edge("downlink", "controller", "plant", host="plant"),
)
ROLES = tuple(edge.source for edge in EDGES)  # The first one keeps the time.


def edge_from(role: str) -> Edge:
    """Return the edge on which this role sends."""
    return next(edge for edge in EDGES if edge.source == role)


def edge_into(role: str) -> Edge:
    """Return the edge on which this role receives."""
    return next(edge for edge in EDGES if edge.target == role)
