"""What the homogeneous gains give with each family of quantizers: the code, the layer and the peak input."""

import math
from typing import NamedTuple

import numpy as np

from netquant.core.types import Array, length
from netquant.parts.laws.base import Feedback
from netquant.parts.laws.homogeneous import Homogeneous
from netquant.parts.quantizers.base import Code, Quantizer, SignalRange, SphereFit
from netquant.synthesis.bits import choose_codebook
from netquant.synthesis.level_sets import LevelSets
from netquant.synthesis.modal_reduction import Split
from netquant.synthesis.quantizer_ranges import fit_code
from netquant.synthesis.request import Request

_RELAY_STEEPNESS = 10.0
_REGIONAL_LAYER = 0.4  # on an estimate where K0 != 0: thick against its errors, and well inside the region V <= 1
_LAYER_OFFSET = 0.5  # the share of the tolerance that the disturbance may take
_LAYER_TOLERANCES = 4.0  # how far the layer reaches, if the period allows one that thin


def on_a_rough_estimate(request: Request[Homogeneous]) -> bool:
    """Theorem 3's gains then serve, which bear errors. Theorem 1's K0 x would magnify them."""
    return request.estimating and request.quantizer.sends_state and not request.quantizer.is_exact


class Fit(NamedTuple):
    """What differs between the families of quantizers."""

    feedback: Feedback
    code: Code
    peak_input: float
    input_peaks: Array | float
    delta: float = 0.0
    layer: float = 0.0


def _automatic_layer(request: Request[Homogeneous], shape: LevelSets, K: Array) -> float:
    """A few tolerances thick, or thinner if the disturbance's offset needs that; but thick enough for the lag."""
    inequality, D = shape.inequality(K), request.disturbance_bound
    layer = shape.radius_within(_LAYER_TOLERANCES * request.tolerance)
    if D is not None and request.disturbance is not None and not (request.disturbance.dilated or request.estimating):
        # Inside the layer the loop is linear, so it has a response at each frequency.
        closed, push = inequality.vertices[0] + inequality.feedback, inequality.whiten @ shape.norm.basis @ D
        frequencies = 1j * np.append(0.0, np.abs(np.linalg.eigvals(closed)))
        responses = np.linalg.pinv(np.multiply.outer(frequencies, np.eye(len(closed))) - closed) @ push
        layer = min(layer, shape.radius_within(_LAYER_OFFSET * request.tolerance, responses))
    return float(f"{max(layer, (request.lag * inequality.gain) ** (-1 / request.law.mu)):.3g}")


def _for_directions(request: Request[Homogeneous], quantizer: Quantizer, shape: LevelSets, K: Array) -> Fit:
    (bits, book), layer = choose_codebook(quantizer, request.law.delta, shape.chains, request.law.K is None), 0.0
    if quantizer.has_boundary_layer:
        layer = request.law.boundary_layer or _automatic_layer(request, shape, K)
    unit_gain = K @ shape.sphere.unwhiten
    code = quantizer.code(SphereFit(shape.own_norm, shape.sphere.unwhiten, unit_gain, bits, layer))
    peaks = float(np.linalg.norm(unit_gain, 2)), np.linalg.norm(unit_gain, axis=1)
    return Fit(Feedback(shape.P, K, K), code, *peaks, book.delta, layer)


def _for_relays(request: Request[Homogeneous], quantizer: Quantizer, shape: LevelSets, K: Array) -> Fit:
    """K becomes -Gamma B'P, scaled so that no row of K pi exceeds its relay's level."""
    unwhiten, limit, direction = shape.sphere.unwhiten, request.law.max_input, -shape.part.B.T @ shape.P
    sizes = np.linalg.norm(direction @ unwhiten, axis=1)
    # A hair below the limit, so that rounding cannot take |u| above it.
    level = np.linalg.norm(K @ unwhiten, axis=1).max() if limit is None else limit / math.sqrt(len(K)) * (1 - 1e-12)
    relay = direction * np.divide(level, sizes, out=np.zeros_like(sizes), where=sizes > 0)[:, None]
    K = K if np.allclose(K, relay, rtol=1e-9, atol=0) else relay
    levels = np.linalg.norm(K @ unwhiten, axis=1)
    return Fit(
        Feedback(shape.P, K, np.diag(levels)),
        quantizer.code(SphereFit(shape.own_norm, unwhiten, K @ unwhiten)),
        length(levels),
        levels,
    )


def left_alone(request: Request[Homogeneous], part: Split, peak_input: float, rows: Array | None = None) -> Array:
    """About how far the modes that are left alone move each state, or each of these rows on it."""
    start, gain = request.x0 - part.embed @ part.reduce(request.x0), part.left_gain
    start, gain = (start, gain) if rows is None else (rows @ start, rows @ gain)
    return np.asarray(np.abs(start) + (np.linalg.norm(gain, axis=1) * peak_input if gain.any() else 0.0))


def _for_states(request: Request[Homogeneous], shape: LevelSets, K: Array) -> Fit:
    chains, part, size, mu = shape.chains, shape.part, shape.size, request.law.mu
    K0 = part.lift(chains.K0 @ chains.basis) * (not on_a_rough_estimate(request))
    unit_gain, distance = K @ shape.sphere.unwhiten, length(request.x0 / shape.units)
    peak = float(np.linalg.norm(unit_gain, 2)) * size ** (1 + mu) + length((K0 @ shape.ball(size)).ravel())

    def extent(rows: Array | None = None, radius: float = size or 1.0) -> Array:
        return np.asarray(shape.extent(radius, rows) + left_alone(request, part, peak, rows))

    speed, finest = shape.inequality(K).gain * (size or 1.0) ** mu, shape.extent(shape.radius_within(request.tolerance))
    if part.modes is not None:  # each state matters by its share in the modes
        needed = shape.extent(shape.radius_within(request.tolerance), part.modes)
        finest = np.minimum((needed[:, None] / np.abs(part.modes)).min(axis=0), extent())
    farthest = max(length(extent(radius=min(shape.largest_size(distance), 1.0)) / shape.units), 2 * distance)
    reach = SignalRange(extent(), finest, speed / chains.depth, speed, request.period, farthest, request.tolerance)
    peak += request.feedforward
    return Fit(Feedback(shape.P, K, K0, shape.norm, unit_gain), fit_code(request, reach, extent), peak, peak)


def fit_quantizer(request: Request[Homogeneous], shape: LevelSets, K: Array) -> Fit:
    quantizer = request.quantizer
    if quantizer.sends_direction:
        return _for_directions(request, quantizer, shape, K)
    if quantizer.sends_signs:
        return _for_relays(request, quantizer, shape, K)
    return _for_states(request, shape, K)


def on_an_estimate(request: Request[Homogeneous], shape: LevelSets, fit: Fit) -> Fit:
    """The controller projects for itself, with a layer of its own. Gains for a direction need no K0."""
    feedback, K = fit.feedback, fit.feedback.K
    layer = request.law.boundary_layer or _automatic_layer(request, shape, K)
    if not (request.law.boundary_layer or shape.chains.homogeneous or request.quantizer.is_exact):
        layer = _REGIONAL_LAYER
    gain = np.zeros_like(request.B.T) if feedback.unit_gain is None else feedback.gain
    unit_gain, levels = K @ shape.sphere.unwhiten, None
    if request.quantizer.sends_signs:  # its signs tell something only while it keeps switching
        unit_gain, levels = _RELAY_STEEPNESS * unit_gain, np.diag(feedback.gain)
    return fit._replace(feedback=Feedback(shape.P, K, gain, shape.norm, unit_gain, layer, levels), layer=layer)
