"""The dilation d(s), its canonical homogeneous norm V, and the projection onto the unit sphere.

V(x) is the number for which d(-ln V) x lies on the sphere x'Px = 1, and that point is the projection of x.

In the coordinates z = basis @ x the dilation is diagonal: d(s) multiplies z[i] by exp(s * weight[i]), where
weight[i] = 1 + level[i] * |mu|. So no matrix exponential is needed. The matrix `whiten` maps z to P^(1/2) x, in which
the sphere is the round one.

`project` finds V as the root of f = |P^(1/2) d(s) x|^2 = 1 in s = ln(1/V). Throughout this file, `square` is f,
`slope` is f'/2 and `curvature` is f''/2.
"""

import math

import numpy as np

from netquant.core.specs import Matrix, Spec
from netquant.core.types import Array, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import ADDRESS, MATRIX, VECTOR, fill, layout, pointer
from netquant.jit.sizes import SIZE
from netquant.numerics.vectors import multiply

_SMALLEST_NORM = 1e-300  # Below this, 1/V overflows.
# If the last state's V gives an f outside these bounds, a fresh guess is the better start.
_SMALLEST_WARM_SQUARE, _LARGEST_WARM_SQUARE = 1e-4, 1e4
_MAX_ITERATIONS = 200  # A few are enough, so this only ends a search that cannot converge.
_MAX_LOG_STEP = 4.0  # This bounds a step in s, beyond which the rational form of exp is poor.
_NEAR_ROOT = 0.06  # Within this distance in s, f - 1 is as good as ln f.
_CONVERGED = 1e-5  # From this distance in s, a last step by a Taylor series leaves an error near 1e-15.

_MANTISSA_BITS = 52
_BITS_OF_ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))
_HALF_LOG_TWO = math.log(2) / 2

NORM = layout(
    n=SIZE,  # This is the length of z.
    width=SIZE,  # This is the length of x. It is above n if some modes are left alone.
    degree="f8",  # This is |mu|.
    level_steps=SIZE,  # Bit i is set if level[i + 1] is above level[i].
    weight=VECTOR,
    basis=MATRIX,
    whiten=MATRIX,
    fractional=SIZE,  # This is 1 unless mu = -1.
    z=VECTOR,
    dilated=VECTOR,
    unit=VECTOR,  # This is the result: P^(1/2) times the projection.
    tangent=VECTOR,  # This and the next are the derivatives of `unit` in s.
    second_derivative=VECTOR,
    last_inverse="f8",  # This is 1/V of the previous state, which is a good first guess.
)

_BATCH = layout(states=ADDRESS, norms=ADDRESS, units=ADDRESS, x=VECTOR)


class Norm(Spec):
    """A canonical homogeneous norm of degree `mu`. The `levels` count up from 0, and skip none."""

    levels: Matrix
    mu: float
    basis: Matrix
    whiten: Matrix

    def configure(self, record: Record) -> None:
        """Fill a record of the layout NORM."""
        fill(
            record,
            n=len(self.levels),
            width=self.basis.shape[1],
            degree=-self.mu,
            level_steps=sum(1 << int(i) for i in np.flatnonzero(np.diff(self.levels))),
            fractional=self.mu != -1,
            weight=1.0 - self.mu * self.levels,
            basis=self.basis,
            whiten=self.whiten,
        )

    def project(self, states: Array) -> tuple[Array, Array]:
        """Return V for each row of `states`, and a row with P^(1/2) times its projection."""
        states = np.array(states, dtype=float, ndmin=2)
        norms = np.empty(len(states))
        units = np.empty((len(states), len(self.levels)))
        arena = Arena()
        record = arena.record(NORM)
        self.configure(record)
        batch = arena.record(_BATCH, states=arena.keep(states), norms=arena.keep(norms), units=arena.keep(units))
        arena.call(arena.handler(_project_batch, record), batch, len(states))
        return norms, units

    def of(self, x: Array) -> float:
        """Return V(x)."""
        norms, _ = self.project(x)
        return float(norms[0])


@kernel
def dilate(norm: Record, z: Array, factor: float, out: Array) -> None:
    """Set out = d(ln factor) z. It takes repeated products, because a power of the factor alone could overflow."""
    per_level = factor**norm.degree if norm.fractional else factor
    level = 0
    for i in range(norm.n):
        value = z[i] * factor
        for _ in range(level):
            value *= per_level
        out[i] = value
        level += (norm.level_steps >> i) & 1


@kernel
def _evaluate(norm: Record, inverse: float) -> tuple[float, float, float]:
    """Set `unit` and its derivatives for a trial value of 1/V, and return f, f'/2 and f''/2."""
    dilate(norm, norm.z, inverse, norm.dilated)
    square = slope = curvature = -0.0  # The compiler can drop an addition to -0.0, but not one to +0.0.
    for i in range(norm.n):
        value = first = second = -0.0
        level = 0
        for j in range(norm.n):
            term = norm.whiten[i, j] * norm.dilated[j]
            # With mu = -1 the weight follows from the level, so specialised code has it as a constant.
            weight = norm.weight[j] if norm.fractional else 1.0 + level
            level += (norm.level_steps >> j) & 1
            value += term
            first += term * weight
            second += term * (weight * weight)
        norm.unit[i], norm.tangent[i], norm.second_derivative[i] = value, first, second
        square += value * value
        slope += value * first
        curvature += first * first + value * second
    return square, slope, curvature


@kernel
def _first_guess(norm: Record) -> float:
    """Return the 1/V at which the largest coordinate alone is about 1, or 0 at the origin."""
    log_norm = -np.inf
    for j in range(norm.n):
        largest_entry = 0.0
        for i in range(norm.n):
            largest_entry = max(largest_entry, abs(norm.whiten[i, j]))
        log_size = math.log(abs(norm.z[j])) + math.log(largest_entry)
        log_norm = max(log_norm, log_size / norm.weight[j])
    return math.exp(-log_norm) if log_norm > math.log(_SMALLEST_NORM) else 0.0


@kernel
def _half_log(square: float) -> tuple[float, float]:
    """Return a numerator and a denominator whose ratio is about ln(square) / 2.

    With square = m * 2^e and m near 1, e comes from the float's bits, and ln m is 3 (m^2 - 1) / (m^2 + 4m + 1), a Padé
    approximant that is exact at 1.
    """
    bits = np.float64(square).view(np.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    m = np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64)
    denominator = m * m + (4.0 * m + 1.0)
    return float(1.5 * (m * m - 1.0) + exponent * _HALF_LOG_TWO * denominator), float(denominator)


@kernel
def _far_factor(square: float, slope: float, curvature: float) -> float:
    """Return the factor by which Halley's step towards ln f = 0 multiplies 1/V.

    The step only steers the search, so rational forms without a branch stand in for log and exp: with an eighth of the
    step written as h = numerator / denominator, exp(8h) is about ((1 + h) / (1 - h))^4.
    """
    log_numerator, log_denominator = _half_log(square)
    slope_squared = slope * slope
    numerator = -log_numerator * (0.125 * square * abs(slope))
    halley = slope_squared * log_denominator - log_numerator * (0.5 * square * curvature - slope_squared)
    # The step is at most twice Newton's, and at most _MAX_LOG_STEP.
    least = max(0.5 * slope_squared * log_denominator, abs(numerator) * (8.0 / _MAX_LOG_STEP))
    denominator = max(least, halley)
    ratio = (denominator + numerator) / (denominator - numerator)
    return (ratio * ratio) * (ratio * ratio)


@kernel
def _near_step(excess: float, slope: float, curvature: float) -> float:
    """Return Halley's step in s towards f - 1 = 0, but at most twice Newton's. `excess` is f - 1."""
    slope_squared = slope * slope
    return -excess * slope / max(slope_squared, 2.0 * slope_squared - excess * (0.5 * curvature))


@kernel
def project(norm: Record, x: Array) -> float:
    """Return V(x), and leave P^(1/2) d(-ln V) x in `unit`. Both are zero at the origin.

    This is Halley's method, kept inside a bracket. Far from the root it works on ln f, which is nearly linear in s.
    """
    multiply(norm.basis, x, norm.n, norm.width, norm.z)
    inverse, low, high = norm.last_inverse, 0.0, np.inf
    square, slope, curvature = _evaluate(norm, inverse)
    # If this test stood inside the loop, the compiler would work the guess out in advance, every time.
    if not _SMALLEST_WARM_SQUARE < square < _LARGEST_WARM_SQUARE:
        inverse = _first_guess(norm)
        square, slope, curvature = _evaluate(norm, inverse)
        if inverse == 0.0:
            return 0.0
    for _ in range(_MAX_ITERATIONS):
        if square < 1.0:
            low = inverse
        else:
            high = inverse
        if abs(square - 1.0) < 2.0 * _NEAR_ROOT * slope:
            step = _near_step(square - 1.0, slope, curvature)
            inverse += (inverse * step) * (1.0 + 0.5 * step)
            if abs(square - 1.0) < 2.0 * _CONVERGED * slope:
                for i in range(norm.n):
                    norm.unit[i] += step * (norm.tangent[i] + 0.5 * step * norm.second_derivative[i])
                break
        else:
            inverse *= _far_factor(square, slope, curvature)
        if not low < inverse < high:
            if low == 0.0 or high == np.inf:
                break
            inverse = math.sqrt(low) * math.sqrt(high)
        square, slope, curvature = _evaluate(norm, inverse)
    norm.last_inverse = inverse
    return float(1.0 / inverse)


@kernel
def project_within(norm: Record, radius: float) -> float:
    """Return the length of P^(1/2) d(-ln radius) x, and leave its direction in `unit`. `project` must have set x."""
    square, _, _ = _evaluate(norm, 1.0 / radius)
    length = math.sqrt(square)
    if length > 0.0:
        for i in range(norm.n):
            norm.unit[i] /= length
    return length


@kernel
def pull_back(norm: Record, radius: float, row: Array) -> None:
    """Turn a row vector that acts on P^(1/2) d(-ln radius) x into one that acts on x, in place."""
    for j in range(norm.n):
        norm.z[j] = 0.0
        for i in range(norm.n):
            norm.z[j] += row[i] * norm.whiten[i, j]
    dilate(norm, norm.z, 1.0 / radius, norm.dilated)
    for j in range(norm.n):
        row[j] = 0.0
        for i in range(norm.n):
            row[j] += norm.dilated[i] * norm.basis[i, j]


@method(NORM, _BATCH)
def _project_batch(norm: Record, batch: Record, count: int) -> int:
    """Project `count` states, for `Norm.project`."""
    states, units = pointer(batch.states, np.float64), pointer(batch.units, np.float64)
    for row in range(count):
        for i in range(norm.width):
            batch.x[i] = states[row * norm.width + i]
        pointer(batch.norms, np.float64)[row] = project(norm, batch.x)
        for i in range(norm.n):
            units[row * norm.n + i] = norm.unit[i]
    return 0
