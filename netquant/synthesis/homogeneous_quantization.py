"""How homogeneous gains work with a quantizer that sends a direction, signs or the state.

That decides the code, the boundary layer, the gain on the decoded value and the peak input.
"""

import math
from typing import NamedTuple

import numpy as np

from netquant.core.types import Array, length
from netquant.numerics.rounding import round_significant
from netquant.parts.laws.base import Feedback
from netquant.parts.laws.homogeneous import Homogeneous
from netquant.parts.quantizers.base import Code, SphereFit
from netquant.synthesis.direction_bits import choose_codebook
from netquant.synthesis.level_sets import LevelSets
from netquant.synthesis.modal_reduction import ModalPart
from netquant.synthesis.quantizer_ranges import fit_code
from netquant.synthesis.request import Request

_LAYER_TOLERANCES = 4.0  # The default layer reaches so many tolerances, if the lag allows one that thin.
_LAYER_OFFSET = 0.5  # The disturbance may take this share of the tolerance inside the layer.
# On an estimate where K0 != 0, this layer is thick against the estimate's errors, and well inside the region V <= 1.
_REGIONAL_LAYER = 0.4
_RELAY_STEEPNESS = 10.0  # On an estimate the gain is so much steeper, since signs tell something only as they switch.
_BELOW_LIMIT = 1 - 1e-12  # A relay's level stays just below the limit, so that rounding cannot take |u| above it.


class QuantizedLaw(NamedTuple):
    """The homogeneous law as it runs with one quantizer. P and K in `feedback` act on the designed modes."""

    feedback: Feedback
    code: Code
    peak_input: float
    input_peaks: Array | float
    delta: float = 0.0
    layer: float = 0.0


def has_rough_estimate(request: Request[Homogeneous]) -> bool:
    """Return whether the law acts on an estimate from quantized states.

    Such a law uses Theorem 3's gains, which bear errors. Theorem 1's term K0 x would magnify them.
    """
    return request.estimating and request.quantizer.sends_state and not request.quantizer.is_exact


def quantize_law(request: Request[Homogeneous], sets: LevelSets, K: Array) -> QuantizedLaw:
    """Fit the quantizer to the gain K on the designed modes."""
    if request.quantizer.sends_direction:
        quantized = _with_direction(request, sets, K)
    elif request.quantizer.sends_signs:
        quantized = _with_signs(request, sets, K)
    else:
        quantized = _with_state(request, sets, K)
    return _on_estimate(request, sets, quantized) if request.estimating else quantized


def _boundary_layer(request: Request[Homogeneous], sets: LevelSets, K: Array) -> float:
    """Return the layer that is given, or else choose one.

    It is a few tolerances thick, or thinner if the disturbance's offset needs that, but thick enough for the lag.
    """
    if request.law.boundary_layer:
        return request.law.boundary_layer
    inequality, D = sets.inequality(K), request.disturbance_bound
    layer = sets.radius_within(_LAYER_TOLERANCES * request.tolerance)
    if D is not None and not (request.disturbance_is_dilated or request.estimating):
        # Inside the layer the loop is linear. Its response is taken at rest and at the frequency of each pole.
        closed_loop = inequality.vertices[0] + inequality.feedback
        frequencies = 1j * np.append(0.0, np.abs(np.linalg.eigvals(closed_loop)))
        resolvents = np.linalg.pinv(np.multiply.outer(frequencies, np.eye(len(closed_loop))) - closed_loop)
        responses = resolvents @ (inequality.whiten @ sets.norm.basis @ D)
        layer = min(layer, sets.radius_within(_LAYER_OFFSET * request.tolerance, responses))
    return float(round_significant(max(layer, (request.lag * inequality.gain) ** (-1 / request.law.mu))))


def _with_direction(request: Request[Homogeneous], sets: LevelSets, K: Array) -> QuantizedLaw:
    """Apply Theorem 3, in which u is K times the seed."""
    quantizer, law = request.quantizer, request.law
    bits, codebook = choose_codebook(quantizer, law.delta, sets.chains, designing=law.K is None)
    layer = _boundary_layer(request, sets, K) if quantizer.has_boundary_layer else 0.0
    unit_gain = K @ sets.sphere.unwhiten
    code = quantizer.code(SphereFit(sets.reduced_norm, sets.sphere.unwhiten, unit_gain, bits, layer))
    peak, peaks = float(np.linalg.norm(unit_gain, 2)), np.linalg.norm(unit_gain, axis=1)
    return QuantizedLaw(Feedback(sets.P, K, K), code, peak, peaks, codebook.delta, layer)


def _with_signs(request: Request[Homogeneous], sets: LevelSets, K: Array) -> QuantizedLaw:
    """Replace K by -Gamma B'P, with the diagonal Gamma such that no row of K pi exceeds its relay's level."""
    unwhiten = sets.sphere.unwhiten
    if request.law.max_input is None:
        level = np.linalg.norm(K @ unwhiten, axis=1).max()
    else:
        level = request.law.max_input / math.sqrt(len(K)) * _BELOW_LIMIT
    switching = -sets.part.B.T @ sets.P
    sizes = np.linalg.norm(switching @ unwhiten, axis=1)
    relay_gain = switching * np.divide(level, sizes, out=np.zeros_like(sizes), where=sizes > 0)[:, None]
    if not np.allclose(K, relay_gain, rtol=1e-9, atol=0):  # A saved K stays as it is, so that its runs repeat exactly.
        K = relay_gain
    levels = np.linalg.norm(K @ unwhiten, axis=1)
    code = request.quantizer.code(SphereFit(sets.reduced_norm, unwhiten, K @ unwhiten))
    return QuantizedLaw(Feedback(sets.P, K, np.diag(levels)), code, length(levels), levels)


def stable_modes_extent(
    request: Request[Homogeneous], part: ModalPart, peak: float, rows: Array | None = None
) -> Array:
    """Return about how far the modes that are left alone move each state, or each entry of rows @ x, if |u| <= peak."""
    start, gain = request.x0 - part.embed @ part.reduce(request.x0), part.other_dc_gain
    if rows is not None:
        start, gain = rows @ start, rows @ gain
    forced = np.linalg.norm(gain, axis=1) * peak if gain.any() else 0.0
    return np.asarray(np.abs(start) + forced)


def _with_state(request: Request[Homogeneous], sets: LevelSets, K: Array) -> QuantizedLaw:
    """Apply Theorem 1, and fit the quantizer's ranges to the level set through x0."""
    chains, part, mu = sets.chains, sets.part, request.law.mu
    K0 = np.zeros_like(request.B.T) if has_rough_estimate(request) else part.lift(chains.K0 @ chains.basis)
    unit_gain = K @ sets.sphere.unwhiten
    peak = float(np.linalg.norm(unit_gain, 2)) * sets.initial_norm ** (1 + mu)
    peak += length((K0 @ sets.ball(sets.initial_norm)).ravel())
    start_radius = sets.initial_norm or 1.0

    def extent(rows: Array | None, radius: float = start_radius) -> Array:
        return np.asarray(sets.extent(radius, rows) + stable_modes_extent(request, part, peak, rows))

    finest = sets.extent(sets.radius_within(request.tolerance), part.modes)
    if part.modes is not None:  # Each state matters by its share in the modes.
        finest = np.minimum((finest[:, None] / np.abs(part.modes)).min(axis=0), extent(None))
    distance = length(request.x0 / sets.units)
    farthest = max(length(extent(None, min(sets.largest_norm(distance), 1.0)) / sets.units), 2 * distance)
    rate = sets.inequality(K).gain * start_radius**mu
    peak += request.feedforward
    code = fit_code(request, extent, finest, farthest, slow_rate=rate / chains.depth, fast_rate=rate, peak_input=peak)
    return QuantizedLaw(Feedback(sets.P, K, K0, sets.norm, unit_gain), code, peak, peak)


def _on_estimate(request: Request[Homogeneous], sets: LevelSets, quantized: QuantizedLaw) -> QuantizedLaw:
    """Let the controller project its estimate itself, with a boundary layer of its own."""
    quantizer, K, gain = request.quantizer, quantized.feedback.K, quantized.feedback.gain
    if request.law.boundary_layer or sets.chains.homogeneous or quantizer.is_exact:
        layer = _boundary_layer(request, sets, K)
    else:
        layer = _REGIONAL_LAYER
    K0 = gain if quantizer.sends_state else np.zeros_like(request.B.T)  # Gains for a direction or signs need none.
    unit_gain, relay_levels = K @ sets.sphere.unwhiten, None
    if quantizer.sends_signs:
        unit_gain, relay_levels = _RELAY_STEEPNESS * unit_gain, np.diag(gain)
    return quantized._replace(feedback=Feedback(sets.P, K, K0, sets.norm, unit_gain, layer, relay_levels), layer=layer)
