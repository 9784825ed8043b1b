"""The paper's laws. Theorem 3 is a gain on the seed; Theorem 1 is u = K0 x + V^(1 + mu) K d(-ln V) x."""

from typing import Annotated

import numpy as np
from pydantic import Field

from netquant.core.specs import Matrix
from netquant.core.types import Array, Json, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import MATRIX, Handler, layout
from netquant.numerics.homogeneity import NORM, Norm, project, project_within
from netquant.numerics.vectors import multiply
from netquant.parts.laws.base import LAW, DesignedLaw, Feedback, LawSite, Rule
from netquant.parts.laws.linear import GainRule
from netquant.parts.quantizers.base import Quantizer
from netquant.readers.values import Interval, Numbers, Positive, Real, Shape, shaped, symmetric, vector

_STATE = layout(layer="f8", gain=MATRIX, unit_gain=MATRIX, norm=NORM)


class HomogeneousRule(Rule):
    tag = "homogeneous"

    gain: Matrix
    norm: Norm
    unit_gain: Matrix
    layer: float = 0.0  # V counts as at least this

    def build(self, arena: Arena, port: Record) -> Handler:
        state = arena.record(_STATE, layer=self.layer, gain=self.gain, unit_gain=self.unit_gain)
        self.norm.configure(state["norm"])
        return arena.handler(_control, state)


def _sphere_shape(array: Array, key: str, n: int, _m: int) -> Array:
    return symmetric(shaped(array, key, n, n, "a row and a column for each state"), key)


class Homogeneous(DesignedLaw):
    """The paper's finite-time law: Theorem 3 on a direction, Theorem 1 on a state."""

    P: Annotated[Numbers | None, Shape(_sphere_shape)] = None
    basis: Numbers | None = None
    modes: Annotated[Numbers | None, Shape(lambda array, key, n, _m: shaped(array, key, None, n, "like A"))] = None
    levels: Numbers | None = None
    mu: Annotated[Real, Field(ge=-1, lt=0)] = -1.0
    settling_time: Interval | None = None
    delta: Positive | None = None
    tau: Positive | None = None
    boundary_layer: Positive | None = None

    specs = (HomogeneousRule,)
    method = "lmi"
    dilates = True

    def check(self, quantizer: Quantizer) -> None:
        level_is_known = quantizer.sends_signs and self.P is not None and self.max_input is not None
        if (self.P is None) != (self.K is None) and not level_is_known:
            missing = "P" if self.P is None else "K"
            raise ValueError(
                f"controller.{missing}: it is missing; give both P and K, or neither to have them designed"
            )
        if not quantizer.sends_state and self.mu != -1:
            raise ValueError(
                f'controller.mu: the "{quantizer.kind}" quantizer needs -1; for others use quantizer.kind = "none"'
            )

    def fit(self, states: int, outputs: int, inputs: int, run_period: float) -> None:
        size = states if self.modes is None else len(self.modes)
        if (
            self.modes is not None
            and np.linalg.matrix_rank(self.modes / np.abs(self.modes).max(axis=0, initial=1e-300)) < size
        ):
            raise ValueError("controller.modes: its rows are not independent; remove it")
        if self.basis is not None:
            self.basis = shaped(
                self.basis, "controller.basis", size, size, "like A, or a row and a column for each mode"
            )
        if self.levels is not None:
            self.levels = levels = vector(self.levels, "controller.levels", size, "row of controller.basis")
            if self.basis is None or levels[0] != 0 or not np.isin(np.diff(levels), (0, 1)).all() or self.mu != -1:
                raise ValueError(
                    "controller.levels: they count up from 0, for controller.basis and mu = -1; remove them"
                )

    def idle_keys(self, quantizer: Quantizer, estimating: bool) -> dict[str, str]:
        unlayered = (
            {} if estimating else {"boundary_layer": "without quantizer.magnitude_bits on a sphere, or an estimator"}
        )
        if quantizer.sends_direction:
            return {} if quantizer.has_boundary_layer else unlayered
        return unlayered | dict.fromkeys(("delta", "tau"), f'with the "{quantizer.kind}" quantizer')

    def settings(self) -> Json:
        return {"mu": self.mu}

    def rule(self, feedback: Feedback, site: LawSite) -> Rule:
        if feedback.norm is None or feedback.unit_gain is None:
            return GainRule(gain=feedback.gain)
        return HomogeneousRule(
            gain=feedback.gain, norm=feedback.norm, unit_gain=feedback.unit_gain, layer=feedback.layer
        )


@method(_STATE, LAW)
def _control(state: Record, port: Record, _time_ns: int) -> int:
    norm = state.norm
    multiply(state.gain, port.value, port.m, port.width, port.u)
    size = project(norm, port.value)
    scale = max(size, state.layer) ** (1.0 - norm.degree)
    if size < state.layer:
        scale *= project_within(norm, state.layer)
    for i in range(port.m):
        for j in range(norm.n):
            port.u[i] += scale * state.unit_gain[i, j] * norm.unit[j]
    return 1
