"""The certificate extended to the real loop: sampled, over any link whose inputs are never older than T.

An input from an old sample is the law with a larger quantization error, by as much as the projection has
drifted since. The drift's speed is bounded by eigenvalues alone. docs/guarantee.md has the proof.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from netquant.core.caching import cached
from netquant.core.types import Array
from netquant.numerics.homogeneity import Norm
from netquant.synthesis.certificate import Inequality, Sphere
from netquant.synthesis.homogenize import Chains
from netquant.synthesis.solution import Solution, ball

_WINDOWS = 3  # how many times T the proof looks back; each sharpens the bound on the drift
_NEAR = 3.0  # times the largest drift: up to here V grows only slowly
_ROUNDING_SHARE = 0.01  # of the largest drift, set aside for rounding in the encoder
_CLEARANCE = 1.02  # V approaches its limit only in endless time
_REGION_STEP = 2 ** (1 / 64)
_SLICES = 32
_MULTIPLIERS = np.concatenate([[0.0], np.geomspace(0.03, 10, 8), -np.geomspace(0.03, 10, 8)])


@dataclass(frozen=True)
class Guarantee:
    residual_bound: float
    time_bound: float
    max_age: float


@dataclass(frozen=True)
class _Loop:
    """All that the proof's constants depend on."""

    chains: Chains
    sphere: Sphere
    norm: Norm
    K: Array
    delta: float
    relays: Array | None  # their levels on the diagonal
    disturbance: Array | None


@dataclass(frozen=True)
class _Constants:
    """A pace is a V in units of T."""

    rho: float  # without drift
    growth: float  # dV/dt is at most this, whatever input is in force
    pace: float  # V falls if it has been above this for the last _WINDOWS * T
    blunt_pace: float  # or above this for the last T
    near_pace: float  # if it has been above this for the last T, dV/dt is at most `near_growth`
    near_growth: float
    rounding_floor: float


def _symmetric(matrices: Array) -> Array:
    return np.asarray(matrices + matrices.swapaxes(-1, -2))


def _speed_from_state(inequality: Inequality, rows: Array, dynamics: Array) -> float:
    """A bound on |Q (F - nu G) pi| over the sphere, where nu makes pi' (F - nu G) pi zero.

    For any multiplier l, its square is at most the largest eigenvalue of W'W + l S, with W = Q (F - nu G) and
    S = F - nu G + its transpose. That is convex in nu, so on a slice of nu's range it is largest at an end.
    """
    G, rates = inequality.generator, inequality.against_dilation(_symmetric(dynamics))
    shifted = dynamics - np.linspace(rates[0], rates[-1], _SLICES + 1)[:, None, None] * G
    squares, constraints = (rows @ shifted).swapaxes(1, 2) @ (rows @ shifted), _symmetric(shifted)
    scales = np.linalg.norm(squares, axis=(1, 2)) / np.maximum(np.linalg.norm(constraints, axis=(1, 2)), 1e-300)
    multipliers = np.multiply.outer(_MULTIPLIERS, np.minimum(scales[1:], scales[:-1]))[..., None, None]
    ends = [
        np.linalg.eigvalsh(squares[end] + multipliers * constraints[end])[..., -1]
        for end in (slice(1, None), slice(None, -1))
    ]
    return math.sqrt(max(np.maximum(*ends).min(axis=0).max(), 0.0))


def _speed_from_push(inequality: Inequality, rows: Array, push: Array) -> float:
    """A bound on the speed of Q pi from `push` @ w with |w| <= 1. Each entry is a ratio of quadratic forms."""
    G = inequality.generator
    forms = (rows @ push)[:, :, None, None] * G - push.T[None, :, :, None] * (rows @ G)[:, None, None, :]
    entries = np.abs(inequality.against_dilation(_symmetric(forms))).max(axis=-1)
    return float(np.linalg.norm(entries, 2))


def _rounding_floor(loop: _Loop, allowed: float) -> float:
    """The V below which rounding x could move the projection by more than is allowed."""
    chains, radii = loop.chains, np.geomspace(1, 1e-15, 151)
    scales = radii[:, None] ** chains.weights()
    extents = scales * np.linalg.norm(chains.basis @ loop.sphere.unwhiten, axis=1) @ np.abs(chains.inverse).T
    moves = (extents @ np.abs(chains.basis).T / scales) @ np.abs(loop.norm.whiten).T
    fine = np.linalg.norm(moves, axis=1) * len(chains.levels) * np.finfo(float).eps <= allowed
    return float(radii[int(np.argmin(np.append(fine, False))) - 1]) if fine[0] else math.inf


@cached
def _constants(loop: _Loop, region: float | None) -> _Constants | None:
    """For V up to `region`. None if the gains are not certified that far."""
    chains, D = loop.chains, loop.disturbance
    inequality = Inequality(
        chains, loop.sphere, loop.K, chains.chain[None] if region is None else chains.vertices(region)
    )
    _, strengths, axes = np.linalg.svd(inequality.feedback)
    rows = axes[strengths > 1e-12 * strengths[0]]  # Q: only the drift that the gains see matters
    drive, relay_cost = inequality.feedback @ rows.T, 0.0
    if loop.relays is not None:
        pushes = inequality.whiten @ chains.B @ loop.relays
        drive, relay_cost = pushes * math.sqrt(len(loop.relays)), 2 * np.linalg.norm(pushes, axis=0).sum()

    def rho(drift: float) -> float:
        if loop.relays is None:
            return inequality.best_decay(loop.delta + drift, D).rho
        return inequality.best_decay(0.0, D, extra=relay_cost * drift * (1 + drift)).rho

    nominal, largest = rho(0.0), 2.0  # no point of the sphere is farther than 2 from another
    if not nominal > 0:
        return None
    if rho(largest) < 0:
        largest = 0.995 * brentq(rho, 0.0, largest, rtol=2e-3, xtol=1e-300)
    if not rho(largest) >= 0:
        return None

    by_input = _speed_from_push(inequality, rows, drive)
    by_disturbance = 0.0 if D is None else _speed_from_push(inequality, rows, inequality.whiten @ D)
    blunt = max(_speed_from_state(inequality, rows, A) for A in inequality.vertices) + by_input + by_disturbance
    by_law = math.inf
    if loop.relays is None:
        by_law = max(_speed_from_state(inequality, rows, A + inequality.feedback) for A in inequality.vertices)
    allowed = (1 - _ROUNDING_SHARE) * largest

    def drift_at(pace: float) -> float:
        drift = blunt / pace
        for _ in range(_WINDOWS - 1):
            drift = min(blunt, by_law + by_input * (loop.delta + drift + largest - allowed) + by_disturbance) / pace
        return drift

    blunt_pace = pace = blunt / allowed
    while pace > 1e-3 * blunt_pace and drift_at(0.995 * pace) <= allowed:
        pace *= 0.995
    growth = max(inequality.fastest_growth(drive, D), 0.0)
    return _Constants(
        rho=nominal,
        growth=growth,
        pace=pace,
        blunt_pace=blunt_pace,
        near_pace=blunt_pace / _NEAR,
        near_growth=min(max(-rho(_NEAR * largest), 0.0), growth),
        rounding_floor=_rounding_floor(loop, (largest - allowed) * inequality.beta / chains.depth / _NEAR),
    )


def prove_guarantee(
    solution: Solution, x0: Array, max_age: float, first_input: float, relays: bool
) -> Guarantee | None:
    """For a certified law of degree -1 on a direction or on signs. The input is zero until `first_input`.

    None if the state may leave the region in which the gains are certified.
    """
    dilation, certificate, feedback = solution.dilation, solution.certificate, solution.feedback
    assert dilation is not None and certificate is not None
    levels = feedback.gain if relays else None
    loop = _Loop(
        dilation.chains, dilation.sphere, dilation.norm, feedback.K, dilation.delta, levels, dilation.disturbance
    )
    start, region, T = dilation.norm.of(x0), certificate.region, max_age
    for _ in range(3):  # a larger region has a faster growth, which may need a larger one still
        if (known := _constants(loop, region)) is None:
            return None
        floor, startup = max(dilation.layer, known.rounding_floor), first_input + _WINDOWS * T
        lag, needed = _WINDOWS * T * known.near_growth, known.pace * T
        level = _CLEARANCE * (max(needed, max(known.near_pace * T, floor) + known.growth * T) + lag)
        falling = max(known.blunt_pace * T, floor) + known.growth * T
        peak = max(start + known.growth * first_input, min(falling, start + known.growth * startup), level)
        if not peak < math.inf:
            return None
        if region is None or peak <= region:
            # dV/dt <= -rho (1 - needed / (V - lag)), from `peak` down to `level`
            descent = peak - level + needed * math.log((peak - lag - needed) / (level - lag - needed))
            spans = ball(dilation.chains, dilation.sphere, -1.0, level)
            if not np.isfinite(spans).all():
                return None
            return Guarantee(float(np.linalg.norm(spans, 2)), startup + descent / known.rho, max_age)
        if peak > 1e6 * region:
            return None
        region = _REGION_STEP ** math.ceil(math.log(peak, _REGION_STEP))
    return None
