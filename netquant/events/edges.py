"""Who sends to whom. Both engines are wired from such a list."""

from collections.abc import Sequence
from typing import NamedTuple


class Edge(NamedTuple):
    name: str
    source: str
    target: str
    host: str | None = None  # the role whose process simulates the link on this edge; None if it has no link


# A link is simulated where it keeps the controller from seeing a packet that did not arrive.
EDGES = (
    Edge("sensor", "plant", "encoder"),
    Edge("uplink", "encoder", "controller", host="encoder"),
    Edge("downlink", "controller", "plant", host="plant"),
)


def roles(edges: Sequence[Edge] = EDGES) -> tuple[str, ...]:
    """The first keeps the time."""
    return tuple(edge.source for edge in edges)


def edge_from(role: str, edges: Sequence[Edge] = EDGES) -> Edge:
    return next(edge for edge in edges if edge.source == role)


def edge_into(role: str, edges: Sequence[Edge] = EDGES) -> Edge:
    return next(edge for edge in edges if edge.target == role)
