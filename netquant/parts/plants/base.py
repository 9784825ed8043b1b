"""What a plant is.

Its one method lets x flow from `port.now` to the time in its argument, under the held input `port.u`. A
flow never crosses a sample. `port.signal` is the disturbance's w at the latest sample. Between samples,
a plant may put off working x out until a flow is `port.watched`.
"""

from abc import abstractmethod
from dataclasses import dataclass

from netquant.core.specs import Spec
from netquant.core.types import Array, Record
from netquant.jit.arena import Arena
from netquant.jit.records import VECTOR, Handler, layout
from netquant.jit.sizes import SIZE

PLANT = layout(n=SIZE, m=SIZE, now="i8", watched="?", x=VECTOR, u=VECTOR, signal=VECTOR)


@dataclass(frozen=True)
class Forcing:
    """A disturbance adds `entry` @ w to x'. Between samples w' = `dynamics` @ w, or w is held."""

    entry: Array
    dynamics: Array | None = None


class Plant(Spec):
    states: int
    inputs: int

    @abstractmethod
    def build(self, arena: Arena, port: Record) -> Handler: ...
