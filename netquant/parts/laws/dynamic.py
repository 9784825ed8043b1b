"""A linear controller with a state of its own, on the outputs: z' = Az + Be and u = Cz + De, with e = y - r."""

from typing import Any, ClassVar

import numpy as np

from netquant.core.specs import Matrix
from netquant.core.types import Array, Json, Record, nanoseconds
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import MATRIX, VECTOR, Handler, copy, fill, layout
from netquant.jit.sizes import SIZE
from netquant.parts.laws.base import LAW, DesignedLaw, Feedback, LawSite, LinearForm, Rule
from netquant.parts.plants.state_space import Model
from netquant.parts.quantizers.base import Quantizer
from netquant.readers.values import Interval, Numbers, shaped

_MATRICES = ("A", "B", "C", "D", "B_aim", "D_aim", "start")
_STATE = layout(
    order=SIZE, guarded="i8", started="?", z=VECTOR, next=VECTOR, limit=VECTOR, **dict.fromkeys(_MATRICES, MATRIX)
)


class DynamicRule(Rule):
    """At each step u = Cz + De + D_aim r, and then z becomes Az + Be + B_aim r. At first z = start @ y."""

    tag = "dynamic"

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    B_aim: Matrix
    D_aim: Matrix
    start: Matrix
    limit: Matrix | None = None  # z[i] is input i's integrator, and does not grow while that input is beyond this

    @property
    def abilities(self) -> list[str]:
        return ["dynamic"]

    def linear_form(self) -> LinearForm:
        return LinearForm(self.A, self.B, self.C, self.D)

    def build(self, arena: Arena, port: Record) -> Handler:
        state = arena.record(_STATE, order=len(self.A), **{name: getattr(self, name) for name in _MATRICES})
        if self.limit is not None:
            fill(state, guarded=len(self.limit), limit=self.limit)
        return arena.handler(_control, state)


class OutputLaw(DesignedLaw):
    """The user has chosen every gain, so its design only looks at what they do."""

    specs = (DynamicRule,)
    method = "given"
    acts_on_outputs = True
    has_memory = True

    own_keys: ClassVar[tuple[str, ...]]  # any of which names this kind

    def idle_keys(self, quantizer: Quantizer, estimating: bool) -> dict[str, str]:
        return dict.fromkeys(("K", "max_input"), f"by a {self.kind} controller")

    def settings(self) -> Json:
        return {key: getattr(self, key) for key in self.given(*self.own_keys)}


class Dynamic(OutputLaw):
    """Any linear controller on the outputs, from matrices or a transfer function."""

    A: Numbers | None = None
    B: Numbers | None = None
    C: Numbers | None = None
    D: Numbers | None = None
    dt: Interval | None = None
    num: Numbers | None = None  # these three have become the keys above by now
    den: Numbers | None = None
    system: Any = None

    own_keys = ("A", "B", "C", "D", "dt")

    def fit(self, states: int, outputs: int, inputs: int, run_period: float) -> None:
        if self.D is not None:
            self.D = shaped(self.D, "controller.D", inputs, outputs, "a row for each input, a column for each output")
        if self.A is not None and self.B is not None and self.C is not None:
            order = len(np.atleast_1d(self.A))
            self.A = shaped(self.A, "controller.A", order, order, "A is square")
            self.B = shaped(
                self.B, "controller.B", order, outputs, "a row for each of its states, a column for each output"
            )
            self.C = shaped(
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

    def _stepped(self, period_ns: int) -> tuple[Array, Array, Array]:
        """A continuous controller is integrated exactly, with e held over each step."""
        if self.A is None or self.B is None or self.C is None:
            assert self.D is not None
            return np.zeros((1, 1)), np.zeros((1, self.D.shape[1])), np.zeros((len(self.D), 1))
        if self.dt is not None:
            return self.A, self.B, self.C
        A, B = np.split(Model(self.A, self.B).transition(period_ns)[: len(self.A)], [len(self.A)], axis=1)
        return A, B, self.C

    def rule(self, feedback: Feedback, site: LawSite) -> Rule:
        A, B, C = self._stepped(site.period_ns)
        D = np.zeros((len(C), B.shape[1])) if self.D is None else self.D
        return DynamicRule(A=A, B=B, C=C, D=D, B_aim=np.zeros_like(B), D_aim=np.zeros_like(D), start=np.zeros_like(B))


@method(_STATE, LAW)
def _control(state: Record, port: Record, _time_ns: int) -> int:
    z, e, r = state.z, port.value, port.aim
    if not state.started:
        state.started = True
        for i in range(state.order):
            for j in range(port.width):
                z[i] += state.start[i, j] * (e[j] + r[j])
    for i in range(port.m):
        port.u[i] = 0.0
        for j in range(port.width):
            port.u[i] += state.D[i, j] * e[j] + state.D_aim[i, j] * r[j]
        for j in range(state.order):
            port.u[i] += state.C[i, j] * z[j]
    for i in range(state.order):
        state.next[i] = 0.0
        for j in range(port.width):
            state.next[i] += state.B[i, j] * e[j] + state.B_aim[i, j] * r[j]
        for j in range(state.order):
            state.next[i] += state.A[i, j] * z[j]
    for i in range(state.guarded):
        if abs(port.u[i]) > state.limit[i] and (state.next[i] - z[i]) * port.u[i] > 0.0:
            state.next[i] = z[i]
    copy(state.next, state.order, z)
    return 1
