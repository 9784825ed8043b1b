"""The contract that every kind of trigger keeps.

A trigger decides at each sample whether the encoder sends. Its one method gets a TRIGGER port and the sample's number,
and returns 1 to send. It is called at every sample, but has the last word at only some: the first sample is always
sent, none is sent within `encoder.min_gap` of the last, and one is sent at least every `encoder.refresh`.

The encoder never learns that a packet was lost. So `held` is what it last sent, which the controller may not have.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

from netquant.core.specs import Spec
from netquant.core.types import Array, Json, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel
from netquant.jit.records import VECTOR, Handler, layout
from netquant.jit.sizes import SIZE
from netquant.numerics.vectors import magnitude
from netquant.parts.kinds import Kind, Site
from netquant.parts.quantizers.tuned import TunedParameter

TRIGGER = layout(
    n=SIZE,
    last_sent_step="i8",  # negative before the first packet
    reading=VECTOR,  # x
    held=VECTOR,  # x̂: the reading at the last send, or the model's prediction of this one
    error=VECTOR,  # e = held - reading, which `measure_error` sets
)


class LinearFeedback(NamedTuple):
    """The continuous loop x' = `closed_loop` x + `BK` e, where e is the error of the state that the law acts on."""

    closed_loop: Array
    BK: Array


@dataclass(frozen=True)
class TriggerSite(Site):
    """What a trigger is told about its loop."""

    size: int  # of a reading
    tolerance: float  # the error in a reading that settling allows
    convergence_rate: float  # of the ideal loop, in 1/s
    feedback: LinearFeedback | None  # None unless a stable linear law acts on the measured state
    # This returns the largest relative threshold that is certified, if any. It solves equations, so call it sparingly.
    safe_threshold: Callable[[], float | None]


class SilenceBound(NamedTuple):
    """A sample that is not sent has |x − x̂| ≤ absolute + relative |x̂|."""

    absolute: float = 0.0
    relative: float = 0.0


class TriggerSpec(Spec):
    """The numbers from which the encoder builds a trigger."""

    @abstractmethod
    def build(self, arena: Arena, port: Record) -> Handler:
        """Allocate the trigger's state, and return the method that says whether to send."""


class Trigger(Kind):
    """A kind of trigger. Its fields are the keys that it adds to [encoder]."""

    is_periodic: ClassVar[bool] = False  # It sends every sample.
    is_relative: ClassVar[bool] = False  # It sends if |e| is more than its `threshold` times |x|.
    needs_model: ClassVar[bool] = False  # The encoder predicts `held`, and so the controller must predict too.

    def with_defaults(self, site: TriggerSite) -> Self:
        """Return the trigger with a value for each key that the scenario leaves out."""
        return self

    def settings(self) -> Json:
        """Return the keys that reproduce this trigger, once it has its defaults."""
        keys = type(self).model_fields.keys() - {"kind", "class_path", "options"}
        return {key: value for key, value in self if key in keys and value is not None}

    def spec(self, site: TriggerSite) -> TriggerSpec | None:
        """Return the spec of a trigger that has its defaults. With None, the encoder sends an index that changes."""
        return None

    def silence_bound(self) -> SilenceBound | None:
        """Return what a silent sample tells an estimator, or None if it tells nothing that can be used."""
        return None

    @classmethod
    def tuned_threshold(cls, tolerance: float) -> TunedParameter | None:
        """Return how `tune` varies the key `threshold`, for readings with this tolerance, if there is such a key."""
        return None


@kernel
def measure_error(port: Record) -> float:
    """Set `port.error` to x̂ − x, and return its length."""
    for i in range(port.n):
        port.error[i] = port.held[i] - port.reading[i]
    return magnitude(port.error, port.n)
