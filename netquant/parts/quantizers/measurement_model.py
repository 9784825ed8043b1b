"""What an index says of the state, for an estimator: a few scalar measurements with independent errors.

A quantizer's `describe` method gets this record with `value`, as it was just decoded, and with what the
estimator expects: `prior`, and its `spread` in each state. It fills `count` rows, each of which says that
`weights[i]` @ x is `level[i]`, or is at least or at most that, up to an error of `variance[i]`.
"""

import math

from netquant.core.types import Array, Record
from netquant.jit.kernels import kernel, method
from netquant.jit.records import MATRIX, STATELESS, VECTOR, layout
from netquant.numerics.homogeneity import project
from netquant.numerics.vectors import magnitude

AT_MOST, ABOUT, AT_LEAST = -1, 0, 1
_VAGUE = 0.5
_UNKNOWN_ERROR = 0.01  # of the state's length

MEASUREMENT_MODEL = layout(
    n="i8",
    count="i8",
    value=VECTOR,
    prior=VECTOR,
    spread=VECTOR,
    level=VECTOR,
    variance=VECTOR,
    side=VECTOR,
    weights=MATRIX,
)


@kernel
def state_row(measurement: Record, i: int, level: float, variance: float, side: int) -> None:
    """Row i is about state i alone."""
    for j in range(measurement.n):
        measurement.weights[i, j] = 1.0 if j == i else 0.0
    measurement.level[i], measurement.variance[i], measurement.side[i], measurement.count = level, variance, side, i + 1


@kernel
def rows_around(measurement: Record, unit: Array) -> None:
    """Make the weights orthonormal, with the last row `unit`: a reflection takes the last axis there."""
    n = measurement.n
    sign = math.copysign(1.0, unit[n - 1])
    scale = 1.0 / (1.0 + abs(unit[n - 1]))
    for i in range(n):
        for j in range(n):
            mirrored = scale * (unit[i] + sign * (i == n - 1)) * (unit[j] + sign * (j == n - 1))
            measurement.weights[i, j] = sign * (mirrored - (i == j))
    measurement.count = n


@method(STATELESS, MEASUREMENT_MODEL)
def describe_roughly(_state: Record, measurement: Record, _argument: int) -> int:
    """For a quantizer that does not say how good it is."""
    variance = (_UNKNOWN_ERROR * magnitude(measurement.value, measurement.n)) ** 2
    for i in range(measurement.n):
        state_row(measurement, i, measurement.value[i], variance, ABOUT)
    return 0


@kernel
def expected_norm(measurement: Record, norm: Record) -> float:
    """For a quantizer that does not send V: the prior's, or that of its spread if it is too vague to have one."""
    size = max(project(norm, measurement.prior), _VAGUE * project(norm, measurement.spread))
    return size if size > 0.0 else 1.0
