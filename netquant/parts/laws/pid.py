"""PID, one for each pair of output and input: P and I on r - y, and a filtered D on -y."""

import numpy as np

from netquant.core.size_limits import MAX_STATES
from netquant.core.types import NS, Array
from netquant.parts.laws.base import Feedback, LawSite, Rule
from netquant.parts.laws.dynamic import DynamicRule, OutputLaw
from netquant.readers.values import Numbers, positive, vector

_DEFAULT_N = 10.0


class Pid(OutputLaw):
    """PID on the outputs, with a filtered derivative and anti-windup."""

    Kp: Numbers | None = None
    Ki: Numbers | None = None
    Kd: Numbers | None = None
    N: Numbers | None = None

    own_keys = ("Kp", "Ki", "Kd", "N")

    def fit(self, states: int, outputs: int, inputs: int, run_period: float) -> None:
        if not self.given("Kp", "Ki", "Kd"):
            raise ValueError("controller.Kp: it is missing; give at least one of Kp, Ki and Kd")
        if outputs != inputs or 2 * inputs > MAX_STATES:
            raise ValueError(
                f"controller.kind: a PID pairs each input with one output, up to {MAX_STATES // 2}, and there are "
                f"{inputs} and {outputs}; say what it controls with plant.C, a row for each input"
            )
        for key in self.given("Kp", "Ki", "Kd"):
            setattr(self, key, vector(getattr(self, key), f"controller.{key}", inputs, "input", broadcast=True))
        if self.N is not None:
            self.N = positive(self.N, "controller.N", inputs, "input")
        Kp, _, Kd = self._gains()
        if ((Kd != 0) & (Kd * Kp <= 0)).any():
            raise ValueError("controller.Kd: its filter has the time constant Kd/(Kp N), so give Kp the sign of Kd")

    def _gains(self) -> list[Array]:
        size = max(len(gain) for gain in (self.Kp, self.Ki, self.Kd) if gain is not None)
        return [np.zeros(size) if gain is None else gain for gain in (self.Kp, self.Ki, self.Kd)]

    def rule(self, feedback: Feedback, site: LawSite) -> Rule:
        """z is the integral term, then v; the derivative term is v - slope y."""
        (Kp, Ki, Kd), h = self._gains(), site.period_ns / NS
        lag = Kd / np.where(Kd == 0, 1.0, Kp * (_DEFAULT_N if self.N is None else self.N))
        kept, slope, none = lag / (lag + h), Kd / (lag + h), np.zeros((len(Kp), len(Kp)))
        drive = np.diag((1 - kept) * slope)
        return DynamicRule(
            A=np.diag(np.concatenate([Ki != 0, kept])),
            B=np.vstack([np.diag(-Ki * h), drive]),
            C=np.hstack([np.eye(len(Kp))] * 2),
            D=np.diag(-Kp - slope),
            B_aim=np.vstack([none, drive]),
            D_aim=np.diag(-slope),
            start=np.vstack([none, np.diag(slope)]),
            limit=site.limit,
        )
