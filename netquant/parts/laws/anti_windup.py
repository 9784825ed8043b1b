"""Anti-windup by conditional integration: an integrator holds still while it would deepen its input's saturation.

The PID law uses it whenever the actuator has a limit. State i of the controller must be the integrator of input i.
"""

from netquant.core.types import Array, Record
from netquant.jit.kernels import kernel
from netquant.jit.records import VECTOR, layout

ANTI_WINDUP = layout(integrators="i8", limit=VECTOR)  # With no integrators it does nothing.


@kernel
def prevent_windup(anti_windup: Record, u: Array, z: Array, next_z: Array) -> None:
    """Undo the step from z to next_z of each integrator whose input is beyond its limit and would grow by that step."""
    for i in range(anti_windup.integrators):
        if abs(u[i]) > anti_windup.limit[i] and (next_z[i] - z[i]) * u[i] > 0.0:
            next_z[i] = z[i]
