"""What a scenario asks of its design. The seed and the start of the run are not in it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.types import Array
from netquant.parts.disturbances.base import Disturbance, DisturbanceSite
from netquant.parts.laws.base import DesignedLaw
from netquant.parts.plants.base import Forcing
from netquant.parts.plants.state_space import Model
from netquant.parts.quantizers.base import Quantizer
from netquant.parts.reference import Reference
from netquant.scenario.scenario import Scenario, payload_bits
from netquant.scenario.steady_state import SteadyState

RequestedLaw = TypeVar("RequestedLaw", bound=DesignedLaw)


_LIKELY_BITS_PER_STATE = 4
_MOST_LOSS = 0.9
_ESTIMATE_PERIODS, _PREDICTION_WEIGHT = 1.5, 0.45
_DELAY_WEIGHT = 1.5  # a held input is late by half a period, and a delayed one by the whole delay


class InputLimit(NamedTuple):
    size: float  # of |u|
    key: str  # the scenario key that sets it
    per_unit: float = 1.0  # size = per_unit * the key's value - reserved
    reserved: float = 0.0

    def value_for(self, size: float) -> float:
        return (size + self.reserved) / self.per_unit

    def set_to(self, value: float) -> "InputLimit":
        return self._replace(size=value * self.per_unit - self.reserved)


class Tracking(NamedTuple):
    reference: Reference
    steady: SteadyState
    start: Array  # the state that the design is for; `x0` is its distance from the steady motion


@dataclass(frozen=True)
class Request(Generic[RequestedLaw]):
    model: Model
    x0: Array
    law: RequestedLaw
    runs_that_law: bool  # or else it acts on an estimate, or a plug-in is only offered the gains
    estimating: bool
    model_is_right: bool
    quantizer: Quantizer
    disturbance: Disturbance | None
    saturation: Array | None
    period: float
    lag: float  # of the input behind the state, as a layer must allow for it; 0 if none is to be chosen
    tolerance: float  # on |x / units|
    units: Array | None
    measurement: Array | None  # None is the state
    outputs: Array
    schedule: str
    tracking: Tracking | None
    is_provable: bool

    @property
    def A(self) -> Array:
        return self.model.A

    @property
    def B(self) -> Array:
        return self.model.B

    @property
    def feedforward(self) -> float:
        """The most that following the reference adds to |u|."""
        return 0.0 if self.tracking is None else float(np.linalg.norm(self.tracking.steady.inputs, 2))

    @property
    def input_limit(self) -> InputLimit | None:
        """What is left for feedback."""
        if self.law.max_input is not None:
            size, key, share = self.law.max_input, "controller.max_input", 1.0
        elif self.saturation is not None:
            share = math.sqrt(len(self.saturation)) if self.quantizer.sends_signs else 1.0
            size, key = float(self.saturation.min()) * share, "actuator.limit"
        else:
            return None
        if self.feedforward >= size:
            raise DesignError(
                f"{key}: following the reference takes an input of {self.feedforward:.3g}; raise it above that"
            )
        return InputLimit(size - self.feedforward, key, share, self.feedforward)

    @property
    def disturbance_bound(self) -> Array | None:
        """D such that the disturbance is Dw with |w| <= 1. None if there is none, or it has no known bound."""
        if self.disturbance is None or not self.disturbance.bounded:
            return None
        directions = self.disturbance.directions(self.B)
        return directions * math.sqrt(directions.shape[1]) if directions.any() else None

    @property
    def forcing(self) -> Forcing | None:
        """For a linear law. None if there is no disturbance, or it has no known bound."""
        if self.disturbance is None or not self.disturbance.bounded:
            return None
        return self.disturbance.forcing(DisturbanceSite(0, 0, self.disturbance.directions(self.B), None))

    def why_a_disturbance_is_not_covered(self, law_cancels_it: bool) -> str | None:
        if self.disturbance is not None and not self.disturbance.bounded:
            return "the plug-in disturbance has no known bound"
        if self.disturbance_bound is not None and not law_cancels_it:
            return "a continuous law cannot cancel a disturbance"
        return None


def _lag(scenario: Scenario) -> float:
    """Inside a layer of lag * |BK| the linear loop is stable, and near half of that it is not."""
    quantizer = scenario.quantizer
    layered = quantizer.has_boundary_layer
    if not (layered or (scenario.estimator is not None and scenario.designed_law.dilates)):
        return 0.0
    bits = payload_bits(
        quantizer, scenario.encoder, scenario.measured, scenario.B.shape[1]
    ) or _LIKELY_BITS_PER_STATE * (len(scenario.A) + 1)
    loss, period = min(scenario.loss_share, _MOST_LOSS), max(scenario.run.period, scenario.law.period or 0.0)
    period *= 1 if scenario.encoder.schedule == "all" else scenario.measured
    held, delay = period * (1 + loss) / (1 - loss), scenario.usual_delay(bits)
    if scenario.estimator is None:
        return held + _DELAY_WEIGHT * delay
    # A prediction takes the lag away, but its errors grow with the time that it spans.
    spanned = 0.0 if quantizer.is_exact and scenario.disturbance is None else held + delay
    weight = _PREDICTION_WEIGHT if quantizer.sends_state else _DELAY_WEIGHT
    return _ESTIMATE_PERIODS * (scenario.law.period or scenario.run.period) + weight * spanned


def request_of(scenario: Scenario) -> Request[Any]:
    reference, steady = scenario.reference, scenario.steady
    return Request(
        model=scenario.model,
        x0=scenario.design_state,
        law=scenario.designed_law,
        runs_that_law=scenario.runs_the_designed_law,
        estimating=scenario.estimator is not None,
        model_is_right=scenario.model_is_right,
        quantizer=scenario.quantizer,
        disturbance=scenario.disturbance,
        saturation=scenario.actuator.limit,
        period=scenario.run.period,
        lag=_lag(scenario),
        tolerance=scenario.state_tolerance,
        units=scenario.units,
        measurement=scenario.measurement,
        outputs=scenario.outputs,
        schedule=scenario.encoder.schedule,
        tracking=Tracking(reference, steady, scenario.design_start) if reference and steady else None,
        is_provable=scenario.outside_the_proofs is None,
    )


@contextmanager
def labelled_design_errors(scenario: Scenario) -> Iterator[None]:
    label = scenario.origin.label
    try:
        with np.errstate(all="ignore"):
            yield
    except DesignError as error:
        raise DesignError(f"{label}: {error}") from None
    except (np.linalg.LinAlgError, OverflowError, ZeroDivisionError):
        raise DesignError(
            f"{label}: plant.A, plant.B: the plant, x0 or the gains span more than double precision can hold; "
            "rescale the states"
        ) from None
