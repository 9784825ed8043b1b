"""A Kalman filter on the samples' grid, for x with a matched disturbance d and d's rate.

It keeps its prior and the evidence for each of the last few samples, so that a late one is fused in its place
and all that followed is done again. Its mean is laid out as [x, u, d, d'], and its covariance without u.
"""

import math

import numpy as np

from netquant.core.specs import Matrix, Spec
from netquant.core.types import Array, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel
from netquant.jit.records import ADDRESS, MATRIX, VECTOR, fill, layout, pointer
from netquant.jit.sizes import SIZE
from netquant.parts.plants.linear import LinearPlantSpec
from netquant.parts.plants.propagator import JOINT, PROPAGATOR, propagate
from netquant.parts.quantizers.measurement_model import ABOUT

_GATE = 3.0  # an error of more deviations than this shows that the filter is too sure of itself
_MOST_DOUBT = 2.0  # the whole covariance then grows by up to this, and the rest falls on the state alone
_SLOT_HEAD = 2  # the sample's number, and its count of rows

KALMAN = layout(
    n=SIZE,
    m=SIZE,
    size=SIZE,  # of the covariance
    outputs=SIZE,  # the rows of C, or 0 if the state is measured
    period_ns="i8",
    step="i8",  # the sample at which it stands
    slots=ADDRESS,
    slot_count="i8",
    slot_bytes="i8",
    issued="i8",  # inputs so far, of which the last `memory` are kept
    memory="i8",
    times=ADDRESS,  # from which each acts
    inputs=ADDRESS,
    model_variance="f8",
    timing_variance="f8",
    propagator=PROPAGATOR,
    mean=JOINT,
    pace=VECTOR,  # how fast each state may be moving
    pull=VECTOR,
    start=VECTOR,
    noise=VECTOR,
    coupling=("f8", (MATRIX[1][0], 2 * MATRIX[1][1])),
    Phi=MATRIX,
    Q=MATRIX,
    P=MATRIX,
    product=MATRIX,
    C=MATRIX,
)


class KalmanSpec(Spec):
    model: LinearPlantSpec  # whose signal w is d and its rate
    Phi: Matrix
    Q: Matrix
    start: Matrix  # the variances about zero at first
    C: Matrix | None = None  # what is measured, if not the state
    noise: Matrix  # the sensor's variances
    coupling: Matrix  # |[A, B]|
    model_variance: float  # what a sample adds to a state's variance, for each square of its pace
    timing_variance: float  # of a sample's time, if its age is only guessed
    late_samples: int
    memory: int

    def configure(self, arena: Arena, record: Record) -> None:
        n, m, size = self.model.states, self.model.inputs, len(self.Phi)
        slots = np.zeros((self.late_samples + 1, _SLOT_HEAD + size + m + size**2 + len(self.noise) * (n + 3)))
        fill(record, n=n, m=m, size=size, period_ns=self.model.period_ns, memory=self.memory)
        fill(record, slots=arena.keep(slots), slot_count=len(slots), slot_bytes=slots[0].nbytes)
        fill(record, times=arena.keep(np.zeros(self.memory, np.int64)), inputs=arena.keep(np.zeros((self.memory, m))))
        fill(record, Phi=self.Phi, Q=self.Q, start=self.start, noise=self.noise, coupling=self.coupling)
        fill(record, model_variance=self.model_variance, timing_variance=self.timing_variance)
        if self.C is not None:
            fill(record, outputs=len(self.C), C=self.C)
        self.model.configure_propagator(arena, record["propagator"])


@kernel
def remember(kalman: Record, time_ns: int, u: Array) -> None:
    place = kalman.issued % kalman.memory
    pointer(kalman.times, np.int64)[place] = time_ns
    for j in range(kalman.m):
        pointer(kalman.inputs, np.float64)[place * kalman.m + j] = u[j]
    kalman.issued += 1


@kernel
def roll(kalman: Record, joint: Array, now_ns: int, until_ns: int) -> None:
    """Move a mean on, under the inputs that were issued for that time."""
    times, inputs, propagator = pointer(kalman.times, np.int64), pointer(kalman.inputs, np.float64), kalman.propagator
    following, oldest = kalman.issued, max(kalman.issued - kalman.memory + 1, 0)
    while following > oldest and times[(following - 1) % kalman.memory] > now_ns:
        following -= 1
    while now_ns < until_ns:
        for j in range(kalman.m):
            joint[kalman.n + j] = inputs[(following - 1) % kalman.memory * kalman.m + j] if following else 0.0
        stop_ns = min(until_ns, now_ns + kalman.period_ns)
        if following < kalman.issued and times[following % kalman.memory] <= stop_ns:
            stop_ns = times[following % kalman.memory]
            following += 1
        propagate(propagator, joint, stop_ns - now_ns, propagator.rows, propagator.columns)
        now_ns = stop_ns


@kernel
def _slot(kalman: Record, step: int) -> Array:
    slot: Array = pointer(kalman.slots + step % kalman.slot_count * kalman.slot_bytes, np.float64)
    return slot


@kernel
def _rows_start(kalman: Record) -> int:
    return int(_SLOT_HEAD + kalman.size + kalman.m + kalman.size**2)


@kernel
def _keep_prior(kalman: Record) -> None:
    slot, size, length = _slot(kalman, kalman.step), kalman.size, kalman.size + kalman.m
    if slot[0] != kalman.step:
        slot[0], slot[1] = kalman.step, 0
    for i in range(length):
        slot[_SLOT_HEAD + i] = kalman.mean[i]
    for i in range(size):
        for j in range(size):
            slot[_SLOT_HEAD + length + i * size + j] = kalman.P[i, j]


@kernel
def restart(kalman: Record, step: int) -> None:
    """Know nothing, at that sample."""
    kalman.step, kalman.issued = step, 0
    for place in range(kalman.slot_count):
        _slot(kalman, place)[0] = -1
    for i in range(kalman.size + kalman.m):
        kalman.mean[i] = 0.0
    for i in range(kalman.size):
        for j in range(kalman.size):
            kalman.P[i, j] = kalman.start[i] * (i == j)
    _keep_prior(kalman)


@kernel
def measure_pace(kalman: Record) -> None:
    for i in range(kalman.n):
        kalman.pace[i] = 0.0
        for j in range(kalman.n + kalman.m):
            kalman.pace[i] += kalman.coupling[i, j] * abs(kalman.mean[j])


@kernel
def predict(kalman: Record) -> None:
    """Go on to the next sample."""
    size, P, Phi = kalman.size, kalman.P, kalman.Phi
    roll(kalman, kalman.mean, kalman.step * kalman.period_ns, (kalman.step + 1) * kalman.period_ns)
    for i in range(size):
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += Phi[i, k] * P[j, k]
            kalman.product[i, j] = total
    for i in range(size):
        for j in range(i + 1):
            total = kalman.Q[i, j]
            for k in range(size):
                total += kalman.product[i, k] * Phi[j, k]
            P[i, j] = P[j, i] = total
    measure_pace(kalman)
    for i in range(kalman.n):
        P[i, i] += kalman.model_variance * kalman.pace[i] ** 2
    kalman.step += 1
    _keep_prior(kalman)


@kernel
def is_open(kalman: Record, step: int) -> bool:
    """Whether that sample is still kept, and has no evidence yet."""
    return bool(step >= 0 and _slot(kalman, step)[0] == step and _slot(kalman, step)[1] == 0)


@kernel
def go_back(kalman: Record, step: int) -> None:
    """To the prior of a sample that is kept."""
    slot, size, length = _slot(kalman, step), kalman.size, kalman.size + kalman.m
    kalman.step = step
    for i in range(length):
        kalman.mean[i] = slot[_SLOT_HEAD + i]
    for i in range(size):
        for j in range(size):
            kalman.P[i, j] = slot[_SLOT_HEAD + length + i * size + j]


@kernel
def expect_measurement(kalman: Record, prior: Array) -> None:
    for i in range(kalman.outputs or kalman.n):
        prior[i] = 0.0 if kalman.outputs else kalman.mean[i]
        for j in range(kalman.n if kalman.outputs else 0):
            prior[i] += kalman.C[i, j] * kalman.mean[j]


@kernel
def measurement_spread(kalman: Record, i: int) -> float:
    variance = 0.0 if kalman.outputs else kalman.P[i, i]
    for j in range(kalman.n if kalman.outputs else 0):
        for k in range(kalman.n):
            variance += kalman.C[i, j] * kalman.P[j, k] * kalman.C[i, k]
    return math.sqrt(abs(variance))


@kernel
def keep_evidence(kalman: Record, measurement: Record, offset: Array) -> None:
    """For the present sample, as rows on x. The evidence is about the measurement less the offset."""
    slot, n = _slot(kalman, kalman.step), kalman.n
    slot[1] = measurement.count
    measure_pace(kalman)
    for i in range(measurement.count):
        row, level, variance = _rows_start(kalman) + i * (n + 3), measurement.level[i], measurement.variance[i]
        for k in range(n):
            slot[row + k] = 0.0 if kalman.outputs else measurement.weights[i, k]
        for j in range(measurement.n):
            weight, pace = measurement.weights[i, j], 0.0 if kalman.outputs else kalman.pace[j]
            for k in range(n if kalman.outputs else 0):
                slot[row + k] += weight * kalman.C[j, k]
                pace += abs(kalman.C[j, k]) * kalman.pace[k]
            level += weight * offset[j]
            variance += weight**2 * (kalman.noise[j] + kalman.timing_variance * pace**2)
        slot[row + n], slot[row + n + 1], slot[row + n + 2] = level, variance, measurement.side[i]


@kernel
def _doubt(kalman: Record, weights: Array, row: int, known: float, needed: float) -> None:
    """Raise the variance along a row from `known` to `needed`."""
    factor, square = min(needed / known, _MOST_DOUBT) if known > 0.0 else 1.0, 0.0
    for j in range(kalman.n):
        square += weights[row + j] ** 2
    rest = (needed - factor * known) / square / square if square > 0.0 else 0.0
    for i in range(kalman.size):
        for j in range(kalman.size):
            kalman.P[i, j] *= factor
            if i < kalman.n and j < kalman.n:
                kalman.P[i, j] += rest * weights[row + i] * weights[row + j]


@kernel
def _variance_along(kalman: Record, weights: Array, row: int) -> float:
    """Also leaves P times the weights in `pull`."""
    variance = 0.0
    for i in range(kalman.size):
        total = 0.0
        for j in range(kalman.n):
            total += kalman.P[i, j] * weights[row + j]
        kalman.pull[i] = total
        variance += total * weights[row + i] if i < kalman.n else 0.0
    return variance


@kernel
def _fuse_row(kalman: Record, slot: Array, row: int) -> None:
    n = kalman.n
    error, noise, side = slot[row + n], slot[row + n + 1], slot[row + n + 2]
    for j in range(n):
        error -= slot[row + j] * kalman.mean[j]
    known, needed = _variance_along(kalman, slot, row), (error / _GATE) ** 2 - noise
    if needed > known and error * side >= 0.0:
        _doubt(kalman, slot, row, known, needed)
        known = _variance_along(kalman, slot, row)
    if not 0.0 < known < np.inf:
        return
    spread = math.sqrt(known + noise)
    shift, certainty = error / spread, 1.0
    if side != ABOUT:  # the mean and the variance of a normal distribution that is cut off there
        cut = side * shift
        beyond = math.sqrt(2.0 / math.pi) * math.exp(-0.5 * cut * cut) / math.erfc(cut / math.sqrt(2.0))
        shift, certainty = side * beyond, beyond * (beyond - cut)
    for i in range(kalman.size):
        kalman.pull[i] /= spread
        kalman.mean[i if i < n else kalman.m + i] += kalman.pull[i] * shift
        for j in range(i + 1):
            kalman.P[i, j] = kalman.P[j, i] = kalman.P[i, j] - certainty * kalman.pull[i] * kalman.pull[j]


@kernel
def fuse(kalman: Record) -> None:
    """The present sample's evidence, if it has any."""
    slot = _slot(kalman, kalman.step)
    for i in range(int(slot[1])):
        _fuse_row(kalman, slot, _rows_start(kalman) + i * (kalman.n + 3))
