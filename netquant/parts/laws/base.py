"""The contract that every control law meets.

A `Law` is what the scenario asks for, and a `Rule` is that with its gains. A rule builds one method, whose port has
the layout LAW and whose argument is the time in nanoseconds. The method turns `port.value`, which is what the latest
index stood for, into the input `port.u`. It returns 0 to send nothing.

With a reference, `port.value` is the difference from `port.setpoint`; see tracking.py.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated, ClassVar, NamedTuple

from netquant.core.specs import Spec
from netquant.core.types import Array, Json, Record
from netquant.jit.arena import Arena
from netquant.jit.records import VECTOR, Handler, layout
from netquant.jit.sizes import SIZE
from netquant.numerics.homogeneity import Norm
from netquant.parts.input_limits import InputLimits
from netquant.parts.kinds import Kind, Site
from netquant.parts.quantizers.base import Quantizer
from netquant.parts.reference import Reference
from netquant.readers.values import Interval, Numbers, Positive, ShapeRule, as_matrix, as_vector

# `value` and `setpoint` have `width` entries, and `u` has m.
LAW = layout(width=SIZE, m=SIZE, value=VECTOR, setpoint=VECTOR, u=VECTOR)


class LinearForm(NamedTuple):
    """A discrete linear controller. At each step u = Cz + D value, and then z becomes Az + B value."""

    A: Array
    B: Array
    C: Array
    D: Array


class Rule(Spec):
    """A law with every gain chosen. The controller builds its method from this."""

    @property
    def abilities(self) -> list[str]:
        """What a controller must know beyond protocol version 1 to follow it."""
        return []

    def linear_form(self) -> LinearForm | None:
        """Return its matrices without saturation and with the reference at zero, or None if it is not linear."""
        return None

    @abstractmethod
    def build(self, arena: Arena, port: Record) -> Handler:
        """Return the method that computes the input on this port."""


@dataclass(frozen=True)
class Feedback:
    """The gains that a design gives to a law."""

    P: Array | None
    K: Array
    gain: Array  # This multiplies the decoded value.
    # If the law gets a state and must project it itself, these are the norm, K P^(-1/2) and the boundary layer.
    norm: Norm | None = None
    unit_gain: Array | None = None
    layer: float = 0.0
    relay_levels: Array | None = None  # With relays and an estimator, the inputs are clipped at these.


@dataclass(frozen=True)
class LawSite(Site):
    """What a law is told about the run in which it is built."""

    bits: int  # The uplink's payload has so many.
    limits: InputLimits | None = None  # These are the actuator's.
    reference: Reference | None = None


class Law(Kind):
    """A kind of control law."""

    period: Interval | None = None

    acts_on_outputs: ClassVar[bool] = False  # Otherwise it acts on the state.
    has_memory: ClassVar[bool] = False
    sees_the_reference: ClassVar[bool] = False  # Otherwise it gets only its distance from the reference.

    @abstractmethod
    def rule(self, feedback: Feedback, site: LawSite) -> Rule:
        """Return this law with these gains."""


def _check_gain(array: Array, key: str, n: int, m: int) -> Array:
    return as_matrix(array, key, m, n, "a row for each input, a column for each state")


class DesignedLaw(Law):
    """A law whose gains netquant can design and certify. Any other law is offered the gains of one of these."""

    K: Annotated[Numbers | None, ShapeRule(_check_gain)] = None
    max_input: Positive | None = None
    x0: Annotated[Numbers | None, ShapeRule(lambda array, key, n, _m: as_vector(array, key, n, "state"))] = None

    method: ClassVar[str]  # This names its design method in synthesis/designer.py.
    dilates: ClassVar[bool] = False  # Its design has a dilation.

    def check(self, quantizer: Quantizer) -> None:
        """Raise ValueError("key: problem; fix") if its keys do not go together, or with this quantizer."""
        if not quantizer.sends_state:
            raise ValueError(
                f'controller.kind: the "{quantizer.kind}" quantizer sends no state for a {self.kind} law to act on; '
                'use quantizer.kind = "polar", "uniform", "logarithmic", "zoom" or "none"'
            )

    def fit(self, states: int, outputs: int, inputs: int, run_period: float) -> None:
        """Give its matrices the shapes that depend on the plant, or raise ValueError as `check` does."""

    def unused_keys(self, quantizer: Quantizer, estimating: bool) -> dict[str, str]:
        """Return its keys that have no effect here, each with the end of a sentence that says when."""
        return {}

    def settings(self) -> Json:
        """Return the keys that a saved design must restore besides the gains."""
        return {}
