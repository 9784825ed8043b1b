"""The certificate, extended to the real loop: sampled, and over any link whose inputs are never older than T.

An input from an old sample is the law's with a larger quantization error, by as much as the projection pi has drifted
since. The drift's speed is at most c / V, where c is bounded by eigenvalues alone. docs/guarantee.md has the proof, and
the comments here use its symbols.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from netquant.core.caching import cached
from netquant.core.types import Array
from netquant.synthesis.certificate import Inequality, Sphere
from netquant.synthesis.homogenize import Chains
from netquant.synthesis.linear_algebra import TINY, plus_transpose, spectral_norm
from netquant.synthesis.solution import Solution, ball

# Any values of these constants give a valid proof. They set only how sharp it is, and how long it takes.
_LOOK_BACK = 3  # The proof looks back this many times T, and each sharpens the bound on the drift.
_SLOW_GROWTH_DRIFT = 3.0  # Up to this multiple of H_max, V grows only slowly.
_ROUNDING_SHARE = 0.01  # This share of H_max is set aside for rounding in the encoder.
_CLEARANCE = 1.02  # V reaches its limit only in endless time, so the bound is for a level this much above it.
_ROOT_TOLERANCE = 2e-3  # H_max is found to this share,
_STEP_DOWN = 0.995  # and then cut by this factor to be on the safe side. V1 is sought in the same steps,
_MIN_THRESHOLD_SHARE = 1e-3  # down to this share of its first bound.
_SLICES = 32  # The range of dV/dt is cut into so many, each with its own multiplier out of the following.
_MULTIPLIERS = np.concatenate([[0.0], np.geomspace(0.03, 10, 8), -np.geomspace(0.03, 10, 8)])
_ROUNDING_RADII = np.geomspace(1, 1e-15, 151)  # Rounding is estimated at these V, ten to a decade.
_REGION_STEP = 2 ** (1 / 64)  # Regions are rounded up to a power of this, so that runs share their constants.
_REGION_TRIES = 3  # A larger region has a faster growth, which may need a larger region still.
_MAX_REGION_GROWTH = 1e6  # No gains are certified so far beyond their region.

_MAX_DRIFT = 2.0  # No two points of the unit sphere are farther apart.
_RANK_TOLERANCE = 1e-12  # A singular value of BK below this share of the largest is rounding error.


@dataclass(frozen=True)
class Guarantee:
    """|x| <= residual_bound from `time_bound` on, as long as no input is older than `max_age` while it acts."""

    residual_bound: float
    time_bound: float
    max_age: float


@dataclass(frozen=True)
class _Loop:
    """All that the proof's constants depend on."""

    chains: Chains
    sphere: Sphere
    K: Array
    delta: float
    relay_levels: Array | None  # They are on the diagonal.
    D: Array | None


@dataclass(frozen=True)
class _Constants:
    """The proof's constants, which do not depend on T. Each threshold is a value of V / T."""

    rho: float  # dV/dt <= -rho without any drift.
    growth: float  # dV/dt is at most this v under any input.
    threshold: float  # V falls if it has been above this V1 for the last _LOOK_BACK * T.
    coarse_threshold: float  # It also falls if it has been above this for the last T.
    slow_growth: float  # dV/dt is at most this g if V has been above coarse_threshold / _SLOW_GROWTH_DRIFT for T.
    rounding_floor: float  # Below this V, rounding could move pi by more than is set aside for that.


def prove_guarantee(
    solution: Solution, x0: Array, max_age: float, first_input: float, relays: bool
) -> Guarantee | None:
    """Return the guarantee for a certified law of degree -1, on a direction or on signs.

    The input is zero until the time `first_input`. The result is None if the state may leave the region in which the
    gains are certified.
    """
    dilation, certificate, feedback = solution.dilation, solution.certificate, solution.feedback
    assert dilation is not None and certificate is not None
    relay_levels = feedback.gain if relays else None
    loop = _Loop(dilation.chains, dilation.sphere, feedback.K, dilation.delta, relay_levels, dilation.disturbance)
    V0, region, T = dilation.norm.of(x0), certificate.region, max_age
    startup = first_input + _LOOK_BACK * T
    for _ in range(_REGION_TRIES):
        constants = _constants(loop, region)
        if constants is None:
            return None
        growth, floor = constants.growth, max(dilation.layer, constants.rounding_floor)
        V1 = constants.threshold * T
        V2 = max(constants.coarse_threshold / _SLOW_GROWTH_DRIFT * T, floor) + growth * T
        rise = _LOOK_BACK * T * constants.slow_growth  # V may have been this much lower in the time looked back on.
        V_final = _CLEARANCE * (max(V1, V2) + rise)
        V_falling = max(constants.coarse_threshold * T, floor) + growth * T
        V_peak = max(V0 + growth * first_input, min(V_falling, V0 + growth * startup), V_final)
        if not V_peak < math.inf:
            return None
        if region is None or V_peak <= region:
            spans = ball(dilation.chains, dilation.sphere, -1.0, V_final)
            if not np.isfinite(spans).all():
                return None
            # This integrates dV/dt <= -rho (1 - V1 / (V - rise)) from V_peak down to V_final.
            descent = V_peak - V_final + V1 * math.log((V_peak - rise - V1) / (V_final - rise - V1))
            return Guarantee(spectral_norm(spans), startup + descent / constants.rho, max_age)
        if V_peak > _MAX_REGION_GROWTH * region:
            return None
        region = _REGION_STEP ** math.ceil(math.log(V_peak, _REGION_STEP))
    return None


@cached
def _constants(loop: _Loop, region: float | None) -> _Constants | None:
    """Return the constants for V up to `region`, or None if the gains are not certified that far."""
    chains, D = loop.chains, loop.D
    inequality = Inequality(chains, loop.sphere, loop.K, chains.A0[None] if region is None else chains.vertices(region))
    BK = inequality.feedback
    _, strengths, axes = np.linalg.svd(BK)
    Q = axes[strengths > _RANK_TOLERANCE * strengths[0]]  # Only the drift that the gains see matters.
    # Every input's Bu is drive @ w for some |w| <= 1.
    if loop.relay_levels is None:
        drive = BK @ Q.T
    else:
        relay_drives = inequality.whiten @ chains.B @ loop.relay_levels
        drive = relay_drives * math.sqrt(len(loop.relay_levels))

    def rho_at(drift: float) -> float:
        if loop.relay_levels is None:
            return inequality.best_decay(loop.delta + drift, D).rho
        wrong_signs = 2 * np.linalg.norm(relay_drives, axis=0).sum() * drift * (1 + drift)
        return inequality.best_decay(0.0, D, extra=wrong_signs).rho

    rho, H_max = rho_at(0.0), _MAX_DRIFT
    if not rho > 0:
        return None
    if rho_at(H_max) < 0:
        H_max = _STEP_DOWN * brentq(rho_at, 0.0, H_max, rtol=_ROOT_TOLERANCE, xtol=TINY)
    if not rho_at(H_max) >= 0:
        return None
    H_allowed = (1 - _ROUNDING_SHARE) * H_max

    # These bound V times the drift's speed from the input, from the disturbance, in all, and from the closed loop.
    c_u = _drift_speed_from_input(inequality, Q, drive)
    c_w = 0.0 if D is None else _drift_speed_from_input(inequality, Q, inequality.whiten @ D)
    c = max(_drift_speed_from_state(inequality, Q, A) for A in inequality.vertices) + c_u + c_w
    c_F = math.inf
    if loop.relay_levels is None:
        c_F = max(_drift_speed_from_state(inequality, Q, A + BK) for A in inequality.vertices)

    def drift_above(threshold: float) -> float:
        """Return a bound on the drift in T, if V / T has been above the threshold for the time looked back on."""
        drift = c / threshold
        for _ in range(_LOOK_BACK - 1):
            drift = min(c, c_F + c_u * (loop.delta + drift + H_max - H_allowed) + c_w) / threshold
        return drift

    threshold = coarse_threshold = c / H_allowed
    while threshold > _MIN_THRESHOLD_SHARE * coarse_threshold and drift_above(_STEP_DOWN * threshold) <= H_allowed:
        threshold *= _STEP_DOWN
    growth = max(inequality.fastest_growth(drive, D), 0.0)
    slow_growth = min(max(-rho_at(_SLOW_GROWTH_DRIFT * H_max), 0.0), growth)
    floor = _rounding_floor(loop, (H_max - H_allowed) * inequality.beta / chains.depth / _SLOW_GROWTH_DRIFT)
    return _Constants(rho, growth, threshold, coarse_threshold, slow_growth, floor)


def _drift_speed_from_state(inequality: Inequality, Q: Array, F: Array) -> float:
    """Return a bound on |Q (F - nu G) pi| over the unit sphere, where nu makes pi' (F - nu G) pi zero.

    For any multiplier l, its square is at most the largest eigenvalue of W'W + l S, with W = Q (F - nu G) and
    S = F - nu G + its transpose. That is convex in nu, so on a slice of nu's range it is largest at an end.
    """
    nu_range = inequality.generalized_eigenvalues(plus_transpose(F))
    shifted = F - np.linspace(nu_range[0], nu_range[-1], _SLICES + 1)[:, None, None] * inequality.generator
    squares, S = (Q @ shifted).mT @ (Q @ shifted), plus_transpose(shifted)
    scales = np.linalg.norm(squares, axis=(1, 2)) / np.maximum(np.linalg.norm(S, axis=(1, 2)), TINY)
    multipliers = np.multiply.outer(_MULTIPLIERS, np.minimum(scales[1:], scales[:-1]))[..., None, None]
    # Both have a row for each multiplier, and a column for each slice.
    at_upper_end = np.linalg.eigvalsh(squares[1:] + multipliers * S[1:])[..., -1]
    at_lower_end = np.linalg.eigvalsh(squares[:-1] + multipliers * S[:-1])[..., -1]
    return math.sqrt(max(np.maximum(at_upper_end, at_lower_end).min(axis=0).max(), 0.0))


def _drift_speed_from_input(inequality: Inequality, Q: Array, M: Array) -> float:
    """Return a bound on V |Q dpi/dt| from a term M w with |w| <= 1.

    Each entry of the matrix that takes w to that is a ratio of quadratic forms in pi, and so is bounded by a
    generalized eigenvalue.
    """
    G = inequality.generator
    forms = (Q @ M)[:, :, None, None] * G - M.T[None, :, :, None] * (Q @ G)[:, None, None, :]
    return spectral_norm(np.abs(inequality.generalized_eigenvalues(plus_transpose(forms))).max(axis=-1))


def _rounding_floor(loop: _Loop, allowed: float) -> float:
    """Return the V below which rounding x could move the projection pi by more than is allowed."""
    chains = loop.chains
    dilations = _ROUNDING_RADII[:, None] ** chains.weights()
    x_sizes = dilations * np.linalg.norm(chains.basis @ loop.sphere.unwhiten, axis=1) @ np.abs(chains.inverse).T
    pi_sizes = (x_sizes @ np.abs(chains.basis).T / dilations) @ np.abs(loop.sphere.whiten).T
    errors = np.linalg.norm(pi_sizes, axis=1) * len(chains.levels) * np.finfo(float).eps
    return float(_ROUNDING_RADII[np.logical_and.accumulate(errors <= allowed)].min(initial=math.inf))
