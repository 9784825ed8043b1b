"""The step between the decoded value and a law, which selects what the law acts on and subtracts the setpoint.

The reference is a combination of two signals w. The law gets `selection` @ value - `setpoint` @ w, and
`feedforward` @ w is added to the input that it computes.
"""

from typing import Annotated

from pydantic import Field

from netquant.core.size_limits import MAX_STATES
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

_TWO_COLUMNS = ("f8", (MAX_STATES, 2))
_TRACKING = layout(
    control=HANDLER,
    lead_ns="i8",
    reference=REFERENCE,
    setpoint=_TWO_COLUMNS,
    feedforward=_TWO_COLUMNS,
    inner_port=LAW,
    selection=MATRIX,
)

# A field of this type holds any rule, or reads one from the wire.
AnyRule = Annotated[Rule, reader(lambda table: tagged(LAWS.values(), table, TrackingRule))]


class TrackingRule(Rule):
    """Another rule, made to follow a reference or to act on the outputs of an estimated state."""

    tag = "tracking"

    law: AnyRule
    selection: Matrix = Field(serialization_alias="sense")
    reference: Reference | None
    setpoint: Matrix = Field(serialization_alias="aim")
    feedforward: Matrix
    lead_ns: int  # The value is a prediction for this far ahead, so the reference is taken then too.

    @property
    def abilities(self) -> list[str]:
        return ["tracking", *self.law.abilities]

    def linear_form(self) -> LinearForm | None:
        form = self.law.linear_form()
        return None if form is None else form._replace(B=form.B @ self.selection, D=form.D @ self.selection)

    def build(self, arena: Arena, port: Record) -> Handler:
        tracking = arena.record(_TRACKING, lead_ns=self.lead_ns, selection=self.selection)
        fill(tracking, setpoint=self.setpoint, feedforward=self.feedforward)
        fill(tracking["inner_port"], width=len(self.selection), m=port["m"])
        tracking["control"] = self.law.build(arena, tracking["inner_port"])
        if self.reference is not None:
            self.reference.configure(tracking["reference"])
        return arena.handler(_control, tracking)


@method(_TRACKING, LAW)
def _control(tracking: Record, port: Record, time_ns: int) -> int:
    inner = tracking.inner_port
    w0, w1 = signals(tracking.reference, time_ns + tracking.lead_ns)
    multiply(tracking.selection, port.value, inner.width, port.width, inner.value)
    for i in range(inner.width):
        inner.setpoint[i] = tracking.setpoint[i, 0] * w0 + tracking.setpoint[i, 1] * w1
        inner.value[i] -= inner.setpoint[i]
    has_input = call(tracking.control, inner, time_ns)
    for j in range(port.m):
        port.u[j] = inner.u[j] + tracking.feedforward[j, 0] * w0 + tracking.feedforward[j, 1] * w1
    return has_input
