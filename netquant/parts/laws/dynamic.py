"""A linear controller with a state of its own, on the outputs: z' = Az + Be and u = Cz + De, with e = y - r."""

from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field

from netquant.core.specs import Matrix
from netquant.core.types import Array, Json, Record, nanoseconds
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import MATRIX, VECTOR, Handler, copy, fill, layout
from netquant.jit.sizes import SIZE
from netquant.parts.input_limits import InputLimits
from netquant.parts.laws.anti_windup import ANTI_WINDUP, prevent_windup
from netquant.parts.laws.base import LAW, DesignedLaw, Feedback, LawSite, LinearForm, Rule
from netquant.parts.plants.state_space import LinearModel
from netquant.parts.quantizers.base import Quantizer
from netquant.readers.values import Interval, Numbers, as_matrix

_MATRICES = ("A", "B", "C", "D", "B_r", "D_r", "start")
_CONTROLLER = layout(
    order=SIZE, started="?", z=VECTOR, next_z=VECTOR, anti_windup=ANTI_WINDUP, **dict.fromkeys(_MATRICES, MATRIX)
)


class DynamicRule(Rule):
    """A discrete controller. At each step u = Cz + De + D_r r, and then z becomes Az + Be + B_r r.

    The first output y sets z = start @ y.
    """

    tag = "dynamic"

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    B_r: Matrix = Field(serialization_alias="B_aim")
    D_r: Matrix = Field(serialization_alias="D_aim")
    start: Matrix
    limit: Matrix | None = None  # Anti-windup acts on the inputs that are above this,
    low: Matrix | None = None  # or below this, which is -limit if it is None,
    reach: Matrix | None = None  # or further from the actuator's output than this, which it can move in one step.

    @property
    def abilities(self) -> list[str]:
        return ["dynamic"] if self.low is None and self.reach is None else ["dynamic", "limits"]

    def with_anti_windup(self, limits: InputLimits | None, period: float) -> Self:
        """Return the rule with anti-windup for these limits, if there are any. It steps once a period."""
        if limits is None or not (limits.saturates or limits.slews):
            return self
        low, reach = None if limits.is_symmetric else limits.low, limits.slew * period if limits.slews else None
        return self.model_copy(update={"limit": limits.high, "low": low, "reach": reach})

    def linear_form(self) -> LinearForm:
        return LinearForm(self.A, self.B, self.C, self.D)

    def build(self, arena: Arena, port: Record) -> Handler:
        controller = arena.record(_CONTROLLER, order=len(self.A), **{name: getattr(self, name) for name in _MATRICES})
        if self.limit is not None:
            low = -self.limit if self.low is None else self.low
            reach = np.full(len(low), np.inf) if self.reach is None else self.reach
            fill(controller["anti_windup"], integrators=len(low), low=low, high=self.limit, reach=reach)
            fill(controller["anti_windup"], output=np.clip(0.0, low, self.limit))
        return arena.handler(_control, controller)


class OutputLaw(DesignedLaw):
    """A law on the outputs. The user has chosen every gain, so its design only looks at what they do."""

    specs = (DynamicRule,)
    method = "given"
    acts_on_outputs = True
    has_memory = True

    gain_keys: ClassVar[tuple[str, ...]]  # These keys hold the user's gains.

    def unused_keys(self, quantizer: Quantizer, estimating: bool) -> dict[str, str]:
        return dict.fromkeys(("K", "max_input"), f"by a {self.kind} controller")

    def settings(self) -> Json:
        return {key: getattr(self, key) for key in self.given(*self.gain_keys)}


class Dynamic(OutputLaw):
    """Any linear controller on the outputs, from matrices or a transfer function."""

    A: Numbers | None = None
    B: Numbers | None = None
    C: Numbers | None = None
    D: Numbers | None = None
    dt: Interval | None = None
    # The scenario's reader has already turned these three into the keys above.
    num: Numbers | None = None
    den: Numbers | None = None
    system: Any = None

    gain_keys = ("A", "B", "C", "D", "dt")

    def fit(self, states: int, outputs: int, inputs: int, run_period: float) -> None:
        if self.D is not None:
            self.D = as_matrix(
                self.D, "controller.D", inputs, outputs, "a row for each input, a column for each output"
            )
        if self.A is not None and self.B is not None and self.C is not None:
            order = len(np.atleast_1d(self.A))
            self.A = as_matrix(self.A, "controller.A", order, order, "A is square")
            self.B = as_matrix(
                self.B, "controller.B", order, outputs, "a row for each of its states, a column for each output"
            )
            self.C = as_matrix(
                self.C, "controller.C", inputs, order, "a row for each input, a column for each of its states"
            )
        elif self.D is None or self.given("A", "B", "C"):
            missing = next(key for key in "ABC" if getattr(self, key) is None)
            raise ValueError(f"controller.{missing}: it is missing; give A, B and C, or num and den, or D alone")
        if self.dt is not None and nanoseconds(self.period or run_period) != nanoseconds(self.dt):
            if self.period is not None:
                raise ValueError(
                    f"controller.period: a discrete controller steps every controller.dt = {self.dt:g}; remove it"
                )
            self.period = self.dt

    def _discretize(self, period_ns: int) -> tuple[Array, Array, Array]:
        """Return A, B and C for one step. A continuous controller is integrated exactly, with e held over the step."""
        if self.A is None or self.B is None or self.C is None:  # A static gain gets one state that stays at zero.
            assert self.D is not None
            inputs, outputs = self.D.shape
            return np.zeros((1, 1)), np.zeros((1, outputs)), np.zeros((inputs, 1))
        if self.dt is not None:
            return self.A, self.B, self.C
        order = len(self.A)
        transition = LinearModel(self.A, self.B).transition(period_ns)
        return transition[:order, :order], transition[:order, order:], self.C

    def rule(self, feedback: Feedback, site: LawSite) -> Rule:
        A, B, C = self._discretize(site.period_ns)
        D = np.zeros((len(C), B.shape[1])) if self.D is None else self.D
        return DynamicRule(A=A, B=B, C=C, D=D, B_r=np.zeros_like(B), D_r=np.zeros_like(D), start=np.zeros_like(B))


@kernel
def _row_sum(controller: Record, port: Record, on_z: Array, on_e: Array, on_r: Array) -> float:
    """Return on_z @ z + on_e @ e + on_r @ r."""
    total = 0.0
    for j in range(port.width):
        total += on_e[j] * port.value[j] + on_r[j] * port.setpoint[j]
    for j in range(controller.order):
        total += on_z[j] * controller.z[j]
    return total


@method(_CONTROLLER, LAW)
def _control(controller: Record, port: Record, _time_ns: int) -> int:
    z, next_z = controller.z, controller.next_z
    if not controller.started:
        controller.started = True
        for i in range(controller.order):
            for j in range(port.width):
                z[i] += controller.start[i, j] * (port.value[j] + port.setpoint[j])
    for i in range(port.m):
        port.u[i] = _row_sum(controller, port, controller.C[i], controller.D[i], controller.D_r[i])
    for i in range(controller.order):
        next_z[i] = _row_sum(controller, port, controller.A[i], controller.B[i], controller.B_r[i])
    prevent_windup(controller.anti_windup, port.u, z, next_z)
    copy(next_z, controller.order, z)
    return 1
