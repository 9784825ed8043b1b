"""A PID controller for each pair of output and input. P and I act on r - y, and a filtered D acts on -y."""

import numpy as np

from netquant.core.size_limits import MAX_STATES
from netquant.core.types import NS, Array
from netquant.parts.laws.base import Feedback, LawSite, Rule
from netquant.parts.laws.dynamic import DynamicRule, OutputLaw
from netquant.readers.values import Numbers, as_positive_vector, as_vector

_DEFAULT_N = 10.0  # The derivative's filter keeps its gain below N times Kp.


class Pid(OutputLaw):
    """PID on the outputs, with a filtered derivative and anti-windup."""

    Kp: Numbers | None = None
    Ki: Numbers | None = None
    Kd: Numbers | None = None
    N: Numbers | None = None

    gain_keys = ("Kp", "Ki", "Kd", "N")

    def fit(self, states: int, outputs: int, inputs: int, run_period: float) -> None:
        given = self.given("Kp", "Ki", "Kd")
        if not given:
            raise ValueError("controller.Kp: it is missing; give at least one of Kp, Ki and Kd")
        if outputs != inputs or 2 * inputs > MAX_STATES:
            raise ValueError(
                f"controller.kind: a PID pairs each input with one output, up to {MAX_STATES // 2}, and there are "
                f"{inputs} and {outputs}; say what it controls with plant.C, a row for each input"
            )
        for key in given:
            setattr(self, key, as_vector(getattr(self, key), f"controller.{key}", inputs, "input", broadcast=True))
        if self.N is not None:
            self.N = as_positive_vector(self.N, "controller.N", inputs, "input")
        Kp, _, Kd = self._gains()
        if ((Kd != 0) & (Kd * Kp <= 0)).any():
            raise ValueError("controller.Kd: its filter has the time constant Kd/(Kp N), so give Kp the sign of Kd")

    def _gains(self) -> tuple[Array, ...]:
        """Return Kp, Ki and Kd, with zeros for those that are not given."""
        return np.broadcast_arrays(*(0.0 if gain is None else gain for gain in (self.Kp, self.Ki, self.Kd)))

    def rule(self, feedback: Feedback, site: LawSite) -> Rule:
        """Return the PID as a discrete controller whose state is the integral terms, then the filters' states v.

        The integral is by forward Euler. The derivative is by backward differences, and its term is v - slope * y.
        """
        Kp, Ki, Kd = self._gains()
        h = site.period_ns / NS
        N = _DEFAULT_N if self.N is None else self.N
        time_constant = Kd / np.where(Kd == 0, 1.0, Kp * N)
        pole = time_constant / (time_constant + h)
        slope = Kd / (time_constant + h)
        filter_input = np.diag((1 - pole) * slope)
        identity, zeros = np.eye(len(Kp)), np.zeros_like(filter_input)
        return DynamicRule(
            A=np.diag(np.concatenate([np.where(Ki == 0, 0.0, 1.0), pole])),  # Without Ki there is no pole at 1.
            B=np.vstack([np.diag(-Ki * h), filter_input]),
            C=np.hstack([identity, identity]),
            D=np.diag(-Kp - slope),
            B_r=np.vstack([zeros, filter_input]),
            D_r=np.diag(-slope),
            start=np.vstack([zeros, np.diag(slope)]),  # The derivative term starts at zero.
        ).with_anti_windup(site.limits, h)
