"""What stands between the decoded value and a law: it picks what the law acts on, and moves its origin.

With the reference's signals w, the law gets `sense` @ value - `aim` @ w, and `feedforward` @ w is added to its input.
"""

from typing import Annotated

from netquant.core.specs import Matrix
from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import HANDLER, MATRIX, Handler, call, fill, layout
from netquant.numerics.vectors import multiply
from netquant.parts.kinds import reader, tagged
from netquant.parts.laws import LAWS
from netquant.parts.laws.base import LAW, LinearForm, Rule
from netquant.parts.reference import REFERENCE, Reference, signals

_PAIRS = ("f8", (MATRIX[1][0], 2))
_STATE = layout(
    control=HANDLER, lead_ns="i8", reference=REFERENCE, aim=_PAIRS, feedforward=_PAIRS, inner=LAW, sense=MATRIX
)

AnyRule = Annotated[
    Rule,
    reader(
        lambda table: (
            TrackingRule.from_wire(table) if table["kind"] == TrackingRule.tag else tagged(LAWS.values(), table)
        )
    ),
]


class TrackingRule(Rule):
    tag = "tracking"

    law: AnyRule
    sense: Matrix
    reference: Reference | None
    aim: Matrix
    feedforward: Matrix
    lead_ns: int  # how far ahead of the present the value is predicted

    @property
    def abilities(self) -> list[str]:
        return ["tracking", *self.law.abilities]

    def linear_form(self) -> LinearForm | None:
        form = self.law.linear_form()
        return form and form._replace(B=form.B @ self.sense, D=form.D @ self.sense)

    def build(self, arena: Arena, port: Record) -> Handler:
        state = arena.record(_STATE, sense=self.sense, aim=self.aim, feedforward=self.feedforward, lead_ns=self.lead_ns)
        fill(state["inner"], width=len(self.sense), m=port["m"])
        state["control"] = self.law.build(arena, state["inner"])
        if self.reference is not None:
            self.reference.configure(state["reference"])
        return arena.handler(_control, state)


@method(_STATE, LAW)
def _control(state: Record, port: Record, time_ns: int) -> int:
    inner, (first, second) = state.inner, signals(state.reference, time_ns + state.lead_ns)
    multiply(state.sense, port.value, inner.width, port.width, inner.value)
    for i in range(inner.width):
        inner.aim[i] = state.aim[i, 0] * first + state.aim[i, 1] * second
        inner.value[i] -= inner.aim[i]
    ready = call(state.control, inner, time_ns)
    for j in range(port.m):
        port.u[j] = inner.u[j] + state.feedforward[j, 0] * first + state.feedforward[j, 1] * second
    return ready
