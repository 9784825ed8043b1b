"""The search around the semidefinite program: over its multipliers, and over the rate rho."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from netquant.core.types import Array, length
from netquant.synthesis.homogenize import right_inverse, scaled_inverse
from netquant.synthesis.lmi.least_input import least_input
from netquant.synthesis.lmi.specification import LmiSolution, Problem

_FLAT = 0.05  # a multiplier is good enough once the peak input depends on it this little
_MULTIPLIER_TRIES, _WEAK_TRIES, _RATE_TRIES, _DESCENT_STEPS = 14, 1, 30, 14
_NARROW_TAU, _NARROW_RATE = 1.15, 1.01  # brackets this tight end a search
_LONGEST_STRIDE, _STRIDE_PER_SLOPE = 3.0, 1.5  # tau changes by 1 + 1.5 |slope| at a time, up to threefold
_SLOWEST, _FIRST_TRY = 0.01, 0.3  # rates, as shares of the typical one
_CANCELLING_RATES = (0.001, 0.01, 0.1, 0.3, 0.6, 1.2, 2.5, 5.0)  # shares of the typical rate
_LEVELLED_OFF = 0.98  # a slower design that still takes this share of the input is as cheap as it gets
_BLIND_STEP, _LONGEST_STEP = 10.0, 100.0  # factors on rho: without a secant, and with one
_SPEED_DOUBLINGS, _FIRST_SPEED = 60, 1 / 1024  # from this share of the plant's fastest mode


class Unsolvable(Exception):
    """The solver found nothing."""


def _reference_shape(problem: Problem, speed: float) -> Array:
    """Whitens the X that solves (A0 + speed I) X + X (A0 + speed I)' = BB', scaled to pass through z0.

    On a chain it satisfies the LMI for every delta that can be certified at all.
    """
    chains = problem.chains
    scale = speed ** chains.levels.astype(float)
    top = chains.levels == 0
    drive = chains.B @ right_inverse(chains.B[top])
    drive = drive / np.linalg.norm(chains.inverse[:, top], axis=0)
    shifted = chains.chain * scale[:, None] / scale / speed + np.eye(len(scale))
    X = solve_continuous_lyapunov(shifted, drive @ drive.T)
    try:
        whiten = np.linalg.solve(np.linalg.cholesky(X), np.diag(scale))
    except np.linalg.LinAlgError:
        raise Unsolvable from None
    return np.asarray(whiten / length(whiten @ problem.z0))


class LmiSearch:
    """Keeps the latest candidate, since it is the best starting point for the next."""

    def __init__(self, problem: Problem, start: LmiSolution | None = None) -> None:
        self.problem, self._latest = problem, start
        depth = problem.chains.depth
        # Twice the least tau / rho that a chain needs.
        self._tau_per_rho = 2 * depth * (depth + 1) / (1 - depth * problem.delta**2)
        self._natural_rate = self._find_natural_rate()
        self._typical_rate = self._natural_rate or 1 / depth**2

    def _find_natural_rate(self) -> float:
        """About the rho at which a design starts to outrun the plant's own dynamics; 0 if it has none."""
        chains = self.problem.chains
        if not chains.closure.any():
            return 0.0
        speed = max(np.abs(np.linalg.eigvals(chains.chain + chains.closure)).max(), 1e-9) * _FIRST_SPEED
        for _ in range(_SPEED_DOUBLINGS):
            whiten = _reference_shape(self.problem, speed)
            pull = (
                whiten @ (replace(chains, weak=0 * chains.weak).vertices() - chains.chain) @ scaled_inverse(whiten.T).T
            )
            if np.linalg.norm(pull, 2, axis=(1, 2)).max() < speed * chains.depth:
                break
            speed *= 2
        return float(speed / chains.depth)

    def _start(self, rho: float) -> tuple[float, float, Array]:
        problem, latest = self.problem, self._latest
        if latest is None:
            outrun = rho + (0.0 if problem.theorem == "exact" else self._natural_rate)
            tau, speed = self._tau_per_rho * outrun, outrun * problem.chains.depth
            near = _reference_shape(problem, speed + problem.delta**2 * tau / 2)
            if problem.disturbance is None:
                return tau, 0.0, near
            return tau, outrun, near / max(1.0, np.linalg.norm(near @ problem.disturbance, 2) / outrun)
        tau = max(latest.tau + self._tau_per_rho * (rho - latest.rho), latest.tau * min(1.0, rho / latest.rho))
        return tau, latest.a * math.sqrt(tau / latest.tau), self._sped_up(latest.whiten, tau / latest.tau)

    def _sped_up(self, whiten: Array, factor: float) -> Array:
        """The same shape on a faster time scale, as far from z0 as before."""
        faster = whiten * factor ** self.problem.chains.levels.astype(float)
        return np.asarray(faster * length(whiten @ self.problem.z0) / length(faster @ self.problem.z0))

    def least_peak(self, rho: float) -> LmiSolution:
        """The design of least peak input with dV/dt <= -rho."""
        problem = self.problem
        tau, a, near = self._start(rho)
        tau = problem.tau or tau
        tunable = problem.delta > 0 and problem.tau is None
        low, high = 0.0, math.inf
        best: LmiSolution | None = None
        # A larger tau always helps exact chains in the end, but makes weak couplings worse.
        patience = _MULTIPLIER_TRIES if problem.chains.is_exact else _WEAK_TRIES
        for attempt in range(_MULTIPLIER_TRIES):
            found = least_input(problem, rho, tau, a, near)
            if found is not None:
                near = found.whiten
                if best is None or found.peak < best.peak:
                    best = found
                settled = (
                    not tunable
                    or abs(found.tau_slope) < _FLAT
                    or (low > 0 and abs(found.tau_slope) * math.log(high / low) < _FLAT)
                )
                if settled and abs(found.a_slope) < _FLAT:
                    break
                a = found.better_a
                if abs(found.tau_slope) < _FLAT:
                    continue
            elif not tunable or high < _NARROW_TAU * low or (best is None and attempt == patience):
                break
            if tunable:
                low, high = (tau, high) if found is None or found.tau_slope < 0 else (low, tau)
                slope = math.inf if found is None else abs(found.tau_slope)
                stride = min(_LONGEST_STRIDE, 1.0 + _STRIDE_PER_SLOPE * slope)
                following = math.sqrt(low * high) if 0 < low * high < math.inf else low * stride
                following = high / stride if low == 0.0 else following
                near, tau = self._sped_up(near, math.sqrt(following / tau)), following
        if best is None:
            raise Unsolvable
        self._latest = replace(best, a=best.better_a)
        return best

    def slowest(self) -> LmiSolution:
        """A design so slow that going slower saves little input."""
        if self.problem.theorem == "exact" and self._natural_rate:
            return self._cheapest_to_cancel()
        return self.least_peak(_SLOWEST * self._typical_rate)

    def _cheapest_to_cancel(self) -> LmiSolution:
        """Theorem 1's law cancels the plant's own dynamics, which costs more in a slow design's larger region."""
        found = []
        for share in _CANCELLING_RATES:
            with suppress(Unsolvable):
                found.append(self.least_peak(share * self._typical_rate))
        if not found:
            raise Unsolvable
        best = min(found, key=lambda own: own.peak)
        self._latest = replace(best, a=best.better_a)
        return best

    def descend(self, limit: float) -> LmiSolution:
        """Ever slower designs, until one is within the limit or two in a row gain nothing. Returns the cheapest.

        The input can level off and then fall again, as the design comes down past each of the plant's own modes.
        """
        if self.problem.theorem == "exact" and self._natural_rate:
            return self._cheapest_to_cancel()
        best, idle = None, 0
        for step in range(_DESCENT_STEPS):
            rho, found = _FIRST_TRY * self._typical_rate / _BLIND_STEP**step, []
            for start in [self._latest, *[self._slowed(self._latest, rho)] * (self._latest is not None)]:
                with suppress(Unsolvable):
                    self._latest = start
                    found.append(self.least_peak(rho))
            cheapest = min(found, key=lambda own: own.peak, default=None)
            idle = 0 if cheapest and (best is None or cheapest.peak < _LEVELLED_OFF * best.peak) else idle + 1
            best = min(filter(None, [best, cheapest]), key=lambda own: own.peak, default=None)
            self._latest = best and replace(best, a=best.better_a)
            if idle == 2 or (best is not None and best.peak <= limit):
                break
        if best is None:
            raise Unsolvable
        return best

    def _slowed(self, latest: LmiSolution | None, rho: float) -> LmiSolution | None:
        """A start whose whole time scale has fallen with rho, to get past a stretch where tau hardly matters."""
        if latest is None:
            return None
        share = max(rho / latest.rho, _BLIND_STEP**-2)
        return replace(
            latest, whiten=self._sped_up(latest.whiten, share), rho=rho, tau=share * latest.tau, a=share * latest.a
        )

    def fastest(self, limit: float, slack: float) -> LmiSolution:
        """The design of largest rho within the input limit; failing that, the one of least input.

        The search ends once no more than the share `slack` of the limit is left unused.
        """
        found = self._latest or self.least_peak(_FIRST_TRY * self._typical_rate)
        within: LmiSolution | None = None
        beyond: LmiSolution | None = None
        previous: LmiSolution | None = None
        for _ in range(_RATE_TRIES):
            if found.peak <= limit:
                within = found
            elif within is None and beyond is not None and found.peak > _LEVELLED_OFF * beyond.peak:
                return min(found, beyond, key=lambda candidate: candidate.peak)
            else:
                beyond = found
            if within and (within.peak > (1 - slack) * limit or (beyond and beyond.rho < _NARROW_RATE * within.rho)):
                break
            rho = _next_rate(found, previous, within, beyond, limit * (1 - slack / 2))
            previous = found
            try:
                found = self.least_peak(rho)
            except Unsolvable:
                if within is None:
                    break
                found = replace(found, rho=rho, peak=math.inf)
        return within or found


def _next_rate(
    found: LmiSolution, previous: LmiSolution | None, within: LmiSolution | None, beyond: LmiSolution | None, aim: float
) -> float:
    """A secant step on ln(peak) against rho, which is nearly straight, kept inside the bracket."""
    guess = found.rho * (_BLIND_STEP if beyond is None else 1 / _BLIND_STEP)
    if previous is not None and found.peak != previous.peak and max(found.peak, previous.peak) < math.inf:
        slope = math.log(found.peak / previous.peak) / (found.rho - previous.rho)
        if slope > 0:
            guess = found.rho + math.log(aim / found.peak) / slope
    if within is None:
        return min(max(guess, found.rho / _LONGEST_STEP), found.rho / 2)
    if beyond is None:
        return min(guess, _LONGEST_STEP * found.rho)
    return guess if within.rho < guess < beyond.rho else math.sqrt(within.rho * beyond.rho)
