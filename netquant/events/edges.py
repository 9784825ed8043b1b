"""Who sends to whom in a loop. Both engines are wired from this list."""

from typing import NamedTuple

MEDIUM = "medium"  # the process that simulates every link, if there are shared media


class Edge(NamedTuple):
    name: str
    source: str
    target: str
    host: str | None = None  # the role whose process otherwise simulates the link on it; None if it has no link


# A link is simulated where it keeps the controller from seeing a packet that did not arrive.
EDGES = (
    Edge("sensor", "plant", "encoder"),
    Edge("uplink", "encoder", "controller", host="encoder"),
    Edge("downlink", "controller", "plant", host="plant"),
)
ROLES = tuple(edge.source for edge in EDGES)  # the first keeps the time


def edge_from(role: str) -> Edge:
    return next(edge for edge in EDGES if edge.source == role)


def edge_into(role: str) -> Edge:
    return next(edge for edge in EDGES if edge.target == role)
