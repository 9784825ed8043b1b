"""What a control law is.

A `Law` is what the scenario asks for, and a `Rule` is that with its gains. The rule's method gets the
time, and turns `port.value`, which is what the latest index stood for, into `port.u`. It answers 0 to send nothing.
With a reference, `value` is the difference from `aim`; see `tracking`.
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
from netquant.parts.kinds import Kind, Site
from netquant.parts.quantizers.base import Quantizer
from netquant.parts.reference import Reference
from netquant.readers.values import Interval, Numbers, Positive, Shape, shaped, vector

LAW = layout(width=SIZE, m=SIZE, value=VECTOR, aim=VECTOR, u=VECTOR)


class LinearForm(NamedTuple):
    """At each step u = Cz + D value, and then z becomes Az + B value."""

    A: Array
    B: Array
    C: Array
    D: Array


class Rule(Spec):
    @property
    def abilities(self) -> list[str]:
        """What a controller must know beyond protocol version 1 to follow it."""
        return []

    def linear_form(self) -> LinearForm | None:
        """Without saturation and with the reference at zero. None if it is not linear."""
        return None

    @abstractmethod
    def build(self, arena: Arena, port: Record) -> Handler: ...


@dataclass(frozen=True)
class Feedback:
    """What a design gives a law."""

    P: Array | None
    K: Array
    gain: Array  # on the decoded value
    norm: Norm | None = None
    unit_gain: Array | None = None  # K P^(-1/2), if a state is sent and the law must project it
    layer: float = 0.0  # for that projection
    levels: Array | None = None  # at which an estimator's inputs are clipped


@dataclass(frozen=True)
class LawSite(Site):
    bits: int  # in an uplink payload
    limit: Array | None = None  # the actuator's
    reference: Reference | None = None


class Law(Kind):
    period: Interval | None = None

    acts_on_outputs: ClassVar[bool] = False  # or else on the state
    has_memory: ClassVar[bool] = False
    sees_the_reference: ClassVar[bool] = False  # or else it is handed its distance from it

    @abstractmethod
    def rule(self, feedback: Feedback, site: LawSite) -> Rule: ...


def _gain_shape(array: Array, key: str, n: int, m: int) -> Array:
    return shaped(array, key, m, n, "a row for each input, a column for each state")


class DesignedLaw(Law):
    """A law whose gains netquant can design and certify. Any other is offered the gains of one that is."""

    K: Annotated[Numbers | None, Shape(_gain_shape)] = None
    max_input: Positive | None = None
    x0: Annotated[Numbers | None, Shape(lambda array, key, n, _m: vector(array, key, n, "state"))] = None

    method: ClassVar[str]  # by which `synthesis` finds its gains
    dilates: ClassVar[bool] = False  # its design has a dilation

    def check(self, quantizer: Quantizer) -> None:
        """Raises ValueError("key: problem; fix")."""
        if not quantizer.sends_state:
            raise ValueError(
                f'controller.kind: the "{quantizer.kind}" quantizer sends no state for a {self.kind} law to act on; '
                'use quantizer.kind = "polar", "uniform", "logarithmic", "zoom" or "none"'
            )

    def fit(self, states: int, outputs: int, inputs: int, run_period: float) -> None:
        """Settle the shapes that depend on the outputs. Raises ValueError like `check`."""

    def idle_keys(self, quantizer: Quantizer, estimating: bool) -> dict[str, str]:
        """Its own keys that have no effect here, each with the end of a sentence that says when."""
        return {}

    def settings(self) -> Json:
        """Beside the gains, the keys that a saved design must bring back."""
        return {}
