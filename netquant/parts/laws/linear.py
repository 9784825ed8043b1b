"""Linear state feedback, u = Kx. synthesis/lqr.py designs K, with the weights from synthesis/lqr_weights.py."""

from typing import Annotated

import numpy as np

from netquant.core.specs import Matrix
from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import MATRIX, Handler, layout
from netquant.numerics.vectors import multiply
from netquant.parts.laws.base import LAW, DesignedLaw, Feedback, LawSite, LinearForm, Rule
from netquant.parts.quantizers.base import Quantizer
from netquant.readers.values import Numbers, ShapeRule, as_weight_matrix

_GAIN = layout(gain=MATRIX)


class GainRule(Rule):
    """A static gain: u is `gain` times the decoded value."""

    tag = "gain"

    gain: Matrix

    def build(self, arena: Arena, port: Record) -> Handler:
        return arena.handler(_control, arena.record(_GAIN, gain=self.gain))

    def linear_form(self) -> LinearForm:
        m, width = self.gain.shape
        return LinearForm(np.zeros((0, 0)), np.zeros((0, width)), np.zeros((m, 0)), self.gain)


class Linear(DesignedLaw):
    """u = Kx, with K given or from LQR."""

    Q: Annotated[Numbers | None, ShapeRule(lambda array, key, n, _m: as_weight_matrix(array, key, n, "state"))] = None
    R: Annotated[Numbers | None, ShapeRule(lambda array, key, _n, m: as_weight_matrix(array, key, m, "input"))] = None

    specs = (GainRule,)
    method = "riccati"

    def unused_keys(self, quantizer: Quantizer, estimating: bool) -> dict[str, str]:
        return {} if self.K is None else dict.fromkeys(("Q", "R"), "when controller.K is given")

    def rule(self, feedback: Feedback, site: LawSite) -> Rule:
        return GainRule(gain=feedback.gain)


@method(_GAIN, LAW)
def _control(feedback: Record, port: Record, _time_ns: int) -> int:
    multiply(feedback.gain, port.value, port.m, port.width, port.u)
    return 1
