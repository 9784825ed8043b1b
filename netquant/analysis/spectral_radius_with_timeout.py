"""The mean-square stability of a loop whose input drops to zero after a run of lost packets.

It is a Markov jump system, whose mode is the number of inputs lost in a row. That number can reach millions before
the timeout, so the modes are summed in closed form, from one input that arrives to the next.

Three maps take the second moments from just before one input is due to just before the next, each times its
probability: S if the input arrives, L if it is lost, and Z if it is lost and the timeout ends or has ended. Say that
the timeout ends after the k-th loss in a row, and divide each map by z. Then the mean square grows by less than z in an
interval if and only if the spectral radii of Z and of S (I + L + ... + L^(k-2) + (I - Z)^-1 L^(k-1)) are below 1.
"""

import numpy as np
from scipy.linalg import block_diag

from netquant.analysis.periodic_system import Event, EventKind, PeriodicSystem, second_moment_map
from netquant.core.types import Array
from netquant.synthesis.linear_algebra import max_abs_eigenvalue

_MAX_ORDER = 500  # This counts the second moments of a whole cycle, whose eigenvalues each step of the bisection takes.
_BISECTIONS = 34  # They give ten digits.
_SINGULAR_MARGIN = 1 + 1e-12  # Nearer than this to the radius of Z, I - Z / z is singular.


@np.errstate(all="ignore")
def radius_with_timeout(system: PeriodicSystem, timeout_ns: int) -> float | None:
    """Return the growth of the root mean square in a sample period, or None if the loop is too large or overflows."""
    interval_ns, inputs = system.loop.input_interval_ns, system.inputs
    if inputs * system.moment_order > _MAX_ORDER:
        return None
    losses = max(timeout_ns - 1, 0) // interval_ns  # It takes so many in a row to time out.
    maps = [_interval_maps(system, number, timeout_ns - losses * interval_ns, losses == 0) for number in range(inputs)]
    # Each block acts on its own phase of the cycle, and moves on to the next phase.
    S, L, Z = (np.roll(block_diag(*blocks), system.moment_order, axis=0) for blocks in zip(*maps, strict=True))
    if not np.isfinite([S, L, Z]).all():
        return None
    growth_without_input = max_abs_eigenvalue(Z)

    def grows_less_than(z: float) -> bool:
        if z <= growth_without_input * _SINGULAR_MARGIN:
            return False
        series, power = _geometric_series(L / z, max(losses - 1, 0))
        between_arrivals = S / z @ (series + np.linalg.solve(np.eye(len(Z)) - Z / z, power))
        return bool(np.isfinite(between_arrivals).all()) and max_abs_eigenvalue(between_arrivals) < 1

    low, high = 0.0, 1.0
    while not grows_less_than(high):
        low, high = high, 2 * high
        if np.isinf(high):
            return None
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if grows_less_than(middle):
            high = middle
        else:
            low = middle
    return float(np.float64(high) ** (inputs / system.samples / 2))  # NumPy's power overflows without an error.


def _interval_maps(system: PeriodicSystem, number: int, expiry_ns: int, always_expires: bool) -> tuple[Array, ...]:
    """Return S, L and Z for the interval after this input of the cycle.

    The timeout ends `expiry_ns` into an interval. With `always_expires`, it does so even after an input that arrived.
    """
    due = system.input_event(number)
    end_ns = due.time_ns + system.loop.input_interval_ns
    events = [event for event in system.events(2) if due < event < (end_ns, due.kind)]
    expired = _moments_over(system, due.time_ns, end_ns, [*events, Event(due.time_ns + expiry_ns, EventKind.TIMEOUT)])
    held = expired if always_expires else _moments_over(system, due.time_ns, end_ns, events)
    outcomes = system.outcomes(due)
    arrives, lost = second_moment_map(outcomes[:1]), second_moment_map(outcomes[1:])
    return held @ arrives, held @ lost, expired @ lost


def _moments_over(system: PeriodicSystem, start_ns: int, end_ns: int, events: list[Event]) -> Array:
    """Return the map of the second moments over a stretch of time with these events."""
    product, now_ns = np.eye(system.moment_order), start_ns
    for event in sorted(events):
        flow = system.flow(now_ns, event.time_ns)
        product = second_moment_map([(probability, M @ flow) for probability, M in system.outcomes(event)]) @ product
        now_ns = event.time_ns
    return np.asarray(second_moment_map([(1.0, system.flow(now_ns, end_ns))]) @ product)


def _geometric_series(M: Array, count: int) -> tuple[Array, Array]:
    """Return I + M + ... + M^(count - 1), and M^count, by repeated squaring."""
    total, power = np.zeros_like(M), np.eye(len(M))
    for digit in f"{count:b}":
        total, power = total + power @ total, power @ power
        if digit == "1":
            total, power = total + power, power @ M
    return total, power
