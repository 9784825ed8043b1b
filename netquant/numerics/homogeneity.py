"""The dilation, its canonical norm and the projector onto the unit sphere.

In the coordinates z = basis @ x the dilation is diagonal: d(s) multiplies z[i] by
exp(s * (1 + level[i] * |mu|)). So no matrix exponential is needed. The matrix `whiten` maps z to
P^(1/2) x, in which the weighted sphere x'Px = 1 is the round one.
"""

import math

import numpy as np

from netquant.core.caching import cached
from netquant.core.specs import Matrix, Spec
from netquant.core.types import Array, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import ADDRESS, MATRIX, VECTOR, fill, layout, pointer
from netquant.jit.sizes import SIZE
from netquant.numerics.vectors import multiply

NORM = layout(
    n=SIZE,
    width=SIZE,  # of x; above n if some of its modes are left alone
    degree="f8",  # |mu|
    rises=SIZE,  # bit i is set if level[i + 1] is above level[i]
    weight=VECTOR,
    basis=MATRIX,
    whiten=MATRIX,
    fractional=SIZE,  # 1 unless mu = -1
    z=VECTOR,
    dilated=VECTOR,
    unit=VECTOR,  # the result: P^(1/2) times the projection
    tangent=VECTOR,
    curve=VECTOR,
    last_inverse="f8",  # 1/V of the previous state, a good first guess
)

_ROWS = layout(states=ADDRESS, norms=ADDRESS, units=ADDRESS, x=VECTOR)

_SMALLEST = 1e-300  # below this, 1/V overflows
_MAX_LOG_STEP = 4.0
_BITS_OF_ROOT_HALF, _HALF_LOG_TWO = int(np.float64(0.5**0.5).view(np.int64)), math.log(2) / 2
_NEAR = 0.06  # in ln V
_CLOSE = 1e-5  # the last step, taken by a Taylor series, then leaves an error near 1e-15


class Norm(Spec):
    levels: Matrix  # they count up from 0, and skip none
    mu: float
    basis: Matrix
    whiten: Matrix

    def configure(self, record: Record) -> None:
        rises = sum(1 << int(i) for i in np.flatnonzero(np.diff(self.levels)))
        fill(record, width=self.basis.shape[1])
        fill(record, n=len(self.levels), degree=-self.mu, rises=rises, fractional=self.mu != -1)
        fill(record, weight=1.0 - self.mu * self.levels, basis=self.basis, whiten=self.whiten)

    def project(self, states: Array) -> tuple[Array, Array]:
        """For each row x: the norm V, and P^(1/2) times the projection."""
        states = np.array(states, dtype=float, ndmin=2)
        arena, norms, units = Arena(), np.empty(len(states)), np.empty((len(states), len(self.levels)))
        record = arena.record(NORM)
        self.configure(record)
        rows = arena.record(_ROWS, states=arena.keep(states), norms=arena.keep(norms), units=arena.keep(units))
        arena.call(arena.handler(_project_rows, record), rows, len(states))
        return norms, units

    def of(self, x: Array) -> float:
        return _norm_of(self, x)


@cached
def _norm_of(norm: Norm, x: Array) -> float:
    """The runs of a sweep all ask for that of x0."""
    return float(norm.project(x)[0][0])


@kernel
def dilate(norm: Record, z: Array, factor: float, out: Array) -> None:
    """out = d(ln factor) z, by repeated products: a power of the factor alone could overflow."""
    per_level, level = factor, 0
    for _ in range(norm.fractional):  # as a loop, so that the power is not computed in vain when mu = -1
        per_level **= norm.degree
    for i in range(norm.n):
        value = z[i] * factor
        for _ in range(level):
            value *= per_level
        out[i] = value
        level += (norm.rises >> i) & 1


@kernel
def _evaluate(norm: Record, inverse: float) -> tuple[float, float, float]:
    """Set `unit` for a trial 1/V. Return its square, and half of two derivatives of that in ln(1/V)."""
    dilate(norm, norm.z, inverse, norm.dilated)
    square = slope = bend = -0.0  # adding to this is no work, as adding to +0.0 is
    for i in range(norm.n):
        value = tangent = curve = -0.0
        level = 0  # with mu = -1 it gives the weight, which code for given sizes then has as a constant
        for j in range(norm.n):
            term, weight = norm.whiten[i, j] * norm.dilated[j], norm.weight[j] if norm.fractional else 1.0 + level
            level += (norm.rises >> j) & 1
            value += term
            tangent += term * weight
            curve += term * (weight * weight)
        norm.unit[i], norm.tangent[i], norm.curve[i] = value, tangent, curve
        square += value * value
        slope += value * tangent
        bend += tangent * tangent + value * curve
    return square, slope, bend


@kernel
def _first_guess(norm: Record) -> float:
    """The 1/V at which the largest coordinate alone is about 1, or 0 at the origin."""
    log_norm = -np.inf
    for j in range(norm.n):
        column = 0.0
        for i in range(norm.n):
            column = max(column, abs(norm.whiten[i, j]))
        size = math.log(abs(norm.z[j])) + math.log(column)
        log_norm = max(log_norm, size / norm.weight[j])
    return math.exp(-log_norm) if log_norm > math.log(_SMALLEST) else 0.0


@kernel
def _half_log(square: float) -> tuple[float, float]:
    """ln(square) / 2 as a fraction: from the exponent's bits, and a Pade form for the rest that is exact near 1."""
    bits = np.float64(square).view(np.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> 52
    rest = np.int64(bits - (exponent << 52)).view(np.float64)
    below = rest * rest + (4.0 * rest + 1.0)
    return float(1.5 * (rest * rest - 1.0) + exponent * _HALF_LOG_TWO * below), float(below)


@kernel
def _far_factor(square: float, slope: float, bend: float) -> float:
    """For 1/V, towards ln(square) = 0. It only steers, so fractions with no branch stand in for log and exp."""
    above, below = _half_log(square)
    steep, turn = slope * slope, 0.5 * square * bend
    rise = -above * (0.125 * square * abs(slope))  # over `run`, an eighth of the step in ln(1/V)
    run = max(max(0.5 * steep * below, abs(rise) * (8.0 / _MAX_LOG_STEP)), steep * below - above * (turn - steep))
    root = (run + rise) / (run - rise)
    return (root * root) * (root * root)


@kernel
def _near_step(excess: float, slope: float, bend: float) -> float:
    """Towards square - 1 = 0, which is as good as its logarithm here, and known sooner."""
    steep = slope * slope
    return -excess * slope / max(steep, 2.0 * steep - excess * (0.5 * bend))


@kernel
def project(norm: Record, x: Array) -> float:
    """Return V = |x|_d, and leave P^(1/2) d(-ln V) x in `unit`. Both are zero at the origin.

    Halley's method, kept inside a bracket. Far from the root it works on the logarithm, which is nearly linear.
    """
    multiply(norm.basis, x, norm.n, norm.width, norm.z)
    inverse, low, high = norm.last_inverse, 0.0, np.inf
    square, slope, bend = _evaluate(norm, inverse)
    if not 1e-4 < square < 1e4:  # inside the loop, the compiler would work the guess out in advance, every time
        inverse = _first_guess(norm)
        square, slope, bend = _evaluate(norm, inverse)
        if inverse == 0.0:
            return 0.0
    for _ in range(200):
        if square < 1.0:
            low = inverse
        else:
            high = inverse
        if abs(square - 1.0) < 2.0 * _NEAR * slope:
            step = _near_step(square - 1.0, slope, bend)
            inverse += (inverse * step) * (1.0 + 0.5 * step)
            if abs(square - 1.0) < 2.0 * _CLOSE * slope:
                for i in range(norm.n):
                    norm.unit[i] += step * (norm.tangent[i] + 0.5 * step * norm.curve[i])
                break
        else:
            inverse *= _far_factor(square, slope, bend)
        if not low < inverse < high:
            if low == 0.0 or high == np.inf:
                break
            inverse = math.sqrt(low) * math.sqrt(high)
        square, slope, bend = _evaluate(norm, inverse)
    norm.last_inverse = inverse
    return float(1.0 / inverse)


@kernel
def project_within(norm: Record, radius: float) -> float:
    """After `project`: redo `unit` with `radius` in place of V. Return its length, and make it 1."""
    size = math.sqrt(_evaluate(norm, 1.0 / radius)[0])
    if size > 0.0:
        for i in range(norm.n):
            norm.unit[i] /= size
    return size


@method(NORM, _ROWS)
def _project_rows(norm: Record, rows: Record, count: int) -> int:
    states, units = pointer(rows.states, np.float64), pointer(rows.units, np.float64)
    for row in range(count):
        for i in range(norm.width):
            rows.x[i] = states[row * norm.width + i]
        pointer(rows.norms, np.float64)[row] = project(norm, rows.x)
        for i in range(norm.n):
            units[row * norm.n + i] = norm.unit[i]
    return 0


@kernel
def pull_back(norm: Record, radius: float, row: Array) -> None:
    """Turn a row that acts on P^(1/2) d(-ln radius) x into one that acts on x."""
    for j in range(norm.n):
        norm.z[j] = 0.0
        for i in range(norm.n):
            norm.z[j] += row[i] * norm.whiten[i, j]
    dilate(norm, norm.z, 1.0 / radius, norm.dilated)
    for j in range(norm.n):
        row[j] = 0.0
        for i in range(norm.n):
            row[j] += norm.dilated[i] * norm.basis[i, j]
