"""Anti-windup by conditional integration: an integrator holds still while the actuator cannot follow it.

The PID law uses it whenever the actuator has a limit. State i of the controller must be the integrator of input i.
For a slew limit it keeps the output that the actuator reaches by the next step, if every input arrives.
"""

from netquant.core.types import Array, Record
from netquant.jit.kernels import kernel
from netquant.jit.records import VECTOR, layout

# With no integrators it does nothing. `reach` is the most that the actuator's `output` changes in one step.
ANTI_WINDUP = layout(integrators="i8", low=VECTOR, high=VECTOR, reach=VECTOR, output=VECTOR)


@kernel
def prevent_windup(anti_windup: Record, u: Array, z: Array, next_z: Array) -> None:
    """Undo the step from z to next_z of each integrator whose input is out of reach, and would go further by it."""
    for i in range(anti_windup.integrators):
        low = max(anti_windup.low[i], anti_windup.output[i] - anti_windup.reach[i])
        high = min(anti_windup.high[i], anti_windup.output[i] + anti_windup.reach[i])
        if (u[i] > high and next_z[i] > z[i]) or (u[i] < low and next_z[i] < z[i]):
            next_z[i] = z[i]
        anti_windup.output[i] = max(low, min(high, u[i]))
