"""The exact stability of a linear sampled loop: its spectral radius, and its poles.

Both come from the monodromy matrix, which is the product of the maps of all events in one cycle. With losses, the maps
are those of the state's second moments, and the test is one of mean-square stability.
"""

import math

import numpy as np

from netquant.analysis.linear_loop import LinearLoop
from netquant.analysis.periodic_system import PeriodicSystem, second_moment_map
from netquant.analysis.spectral_radius_with_timeout import radius_with_timeout
from netquant.core.types import NS, Array
from netquant.synthesis.linear_algebra import max_abs_eigenvalue

# Beyond any of these sizes, the answer would take seconds.
_MAX_ORDER = 1200
_MAX_TRANSFERS = 4000  # These are the samples of one cycle, and the values that its delay lines store.
_MAX_MULTIPLICATIONS = 2e10
_PRODUCTS_PER_TRANSFER = 8  # The events of one transfer take about this many products of matrices.

_MAX_SIZE_FOR_POLES = 64  # Every run asks for the poles, so the order and the transfers in a cycle must be so few.


@np.errstate(all="ignore")
def spectral_radius(loop: LinearLoop) -> float | None:
    """Return the factor by which the state grows in each sample period. The loop is stable if it is below 1.

    With losses, it is that of the state's root mean square. It is None if the loop is too large, or overflows.
    """
    system = PeriodicSystem(loop)
    if system.transfers > _MAX_TRANSFERS:
        return None
    if loop.timeout_ns is not None and loop.can_time_out:
        return radius_with_timeout(system, loop.timeout_ns)

    is_lossy = bool(loop.uplink_loss or loop.downlink_loss)
    order = system.moment_order if is_lossy else system.order
    if order > _MAX_ORDER or system.transfers * _PRODUCTS_PER_TRANSFER * order**3 > _MAX_MULTIPLICATIONS:
        return None
    scaled, exponent = _monodromy(system, is_lossy)
    if not np.isfinite(scaled).all():
        return None
    root = 1 / (2 * system.samples if is_lossy else system.samples)
    return float(max_abs_eigenvalue(scaled) ** root * 2 ** (exponent * root))


@np.errstate(all="ignore")
def poles(loop: LinearLoop) -> Array:
    """Return the poles of a loop without loss, in 1/s. There are none if it is too large, or overflows."""
    system, multipliers = PeriodicSystem(loop), np.zeros(0, complex)
    if max(system.order, system.transfers) <= _MAX_SIZE_FOR_POLES:
        monodromy = np.ldexp(*_monodromy(system, is_lossy=False))
        if np.isfinite(monodromy).all():
            multipliers = np.linalg.eigvals(monodromy).astype(complex)
    return np.asarray(np.log(multipliers[multipliers != 0]) * NS / system.cycle_ns)


def _monodromy(system: PeriodicSystem, is_lossy: bool) -> tuple[Array, int]:
    """Return the monodromy matrix as M and e in M * 2^e, so that a long cycle does not overflow it."""
    scaled, exponent = np.eye(system.moment_order if is_lossy else system.order), 0
    for outcomes, repeats in system.steps():
        step = second_moment_map(outcomes) if is_lossy else outcomes[0][1]
        scaled = np.linalg.matrix_power(step, repeats) @ scaled
        shift = math.frexp(np.abs(scaled).max())[1]
        scaled, exponent = np.ldexp(scaled, -shift), exponent + shift
    return scaled, exponent
