"""What the LMI is posed on: which modes, and which chains through them.

The whole plant and all its couplings come first. Chains that pass over weak couplings, or fewer modes, are taken
only where that saves much input, or where nothing else meets the limits.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.types import Array, length, round_up
from netquant.synthesis.controllability import natural_scale
from netquant.synthesis.homogenize import Chains, along, homogenize, scaled_inverse, strong_chains
from netquant.synthesis.lmi.certified_gains import Solved, TooLittleInput, problem_for, solve
from netquant.synthesis.lmi.specification import Demand
from netquant.synthesis.modal_reduction import Split, slower_parts, widest_part
from netquant.synthesis.solution import Gains

_WEAK_SHARES = (0.003, 0.03, 0.1, 0.3)  # of the strongest coupling beside them
_MOST_DEEPER, _MOST_ALTERNATIVES = 2, 2
_RESIDUE = 0.015  # of |x0|: a proof that ends there still reaches the default tolerance
_FIRST_FLOOR, _FLOOR_ROUNDS, _FLOOR_MARGIN = 0.3, 3, 0.7
_WORTH_A_FLOOR, _WORTH_A_MODE, _WORTH_THE_PROOF = 2.0, 20.0, 30.0  # the saving for which each is given up
_PATIENT_TRIES, _ADVICE_TRIES, _ADVICE_STEP = 2, 4, 1.1
_WORTH_THE_TIME = 100.0  # the least saving in input times time
_TIME_CONSTANTS = 4.0  # in which a mode that is left alone settles
_INSTANT = 1e-3  # of a design's time
_SLOWER = 3.0  # times its design's own time, which such a mode may take


@dataclass(frozen=True)
class _Option:
    part: Split
    chains: Chains
    solved: Solved
    is_proved: bool = True  # down to the tolerance

    @property
    def gains(self) -> Gains:
        P, levels = (
            self.part.lift(self.part.lift(self.solved.P).T),
            None if self.chains.is_exact else self.chains.levels,
        )
        return Gains(P / 2 + P.T / 2, self.part.lift(self.solved.K), self.chains.basis, self.part.modes, levels)

    @property
    def seconds(self) -> float:
        return 1 / self.solved.rho + _TIME_CONSTANTS / self.part.slowest_decay

    def reach(self, radius: float) -> float:
        """How far x goes while V <= radius."""
        spans = self.chains.inverse * radius ** self.chains.weights() @ scaled_inverse(self.solved.whiten.T).T
        return length((self.part.embed @ spans).ravel())


def _strong_inputs(A: Array, B: Array, share: float) -> Array:
    """B, without the mixes of inputs that all but cancel."""
    drive = B / natural_scale(A, B)[:, None]
    sizes = np.maximum(np.linalg.norm(drive, axis=0), 1e-300)
    _, strengths, mixes = np.linalg.svd(drive / sizes, full_matrices=False)
    if (strong := strengths > share * strengths[0]).sum() == (strengths > 1e-10).sum():
        return B
    used = np.linalg.qr((mixes[strong] / sizes).T)[0]
    return np.asarray(B @ used @ used.T)


class _Designer:
    def __init__(self, demand: Demand) -> None:
        self._demand = demand
        self.failures: list[tuple[DesignError, Split, Chains]] = []

    def cost(self, option: _Option) -> float:
        """Under an input limit alone every design uses all of it, so they differ in time."""
        timed = self._demand.limit is not None and self._demand.settling_time is None
        return (1 / option.solved.rho if timed else option.solved.peak) * (1 if option.is_proved else _WORTH_THE_PROOF)

    def _solve(self, part: Split, chains: Chains, floor: float = 0.0) -> _Option:
        demand, D = self._demand, self._demand.disturbance
        own = replace(
            demand, A=part.A, B=part.B, x0=part.reduce(demand.x0), disturbance=None if D is None else part.reduce(D)
        )
        if length(own.x0) <= 1e-9 * length(demand.x0):  # x0 lies in the modes that are left alone
            own = replace(own, x0=np.full(len(own.x0), length(demand.x0) / length(part.embed.ravel())))
        if part.modes is not None:  # there is no use in being much quicker than the modes that are left alone
            brisk = max(length(one.x0) / float(np.linalg.norm(one.B, 2)) for one in (demand, own))
            own = replace(own, brisk=brisk / max(_TIME_CONSTANTS / part.slowest_decay, 1.0))
        return _Option(part, chains, solve(own, replace(problem_for(own, chains), floor=floor)))

    def exact(self, part: Split, basis: Array | None = None) -> _Option | None:
        return self.on(part, homogenize(part.A, part.B, basis))

    def on(self, part: Split, chains: Chains, rival: float = math.inf) -> _Option | None:
        try:
            return self._above_a_floor(part, chains, rival) if chains.weak.any() else self._solve(part, chains)
        except DesignError as error:
            self.failures.append((error, part, chains))
            return None

    def _above_a_floor(self, part: Split, chains: Chains, rival: float) -> _Option | None:
        """The floor of the proof depends on the gains, so the two are found in turn."""
        floor, goal = _FIRST_FLOOR, _RESIDUE * length(self._demand.x0)
        option = self._solve(part, chains, floor)
        for _ in range(_FLOOR_ROUNDS):
            if option.reach(floor) <= goal or self.cost(option) > rival:
                break
            lower = floor
            while option.reach(lower / _FLOOR_MARGIN) > goal:
                lower *= _FLOOR_MARGIN
            try:
                option, floor = self._solve(part, chains, lower), lower
            except DesignError:
                if self._demand.limit is not None:
                    raise
                break
        if option.reach(floor) <= goal:
            return option
        return replace(option, is_proved=False) if self._demand.limit is None else None

    def _weak_chains(self, part: Split) -> Iterator[Chains]:
        exact, demand = homogenize(part.A, part.B), self._demand
        seen = [exact.levels.tolist()]
        for share in _WEAK_SHARES if demand.mu == -1 and demand.basis is None else ():
            B = part.B if demand.theorem == "sign" else _strong_inputs(part.A, part.B, share)  # relays use every input
            chains = strong_chains(part.A, B, share)
            if chains is not None and chains.levels.tolist() not in seen and chains.depth <= exact.depth + _MOST_DEEPER:
                seen.append(chains.levels.tolist())
                yield chains

    def on_the_best_chains(self, part: Split) -> _Option | None:
        best = self.exact(part, self._demand.basis)
        for _, chains in zip(range(_MOST_ALTERNATIVES), self._weak_chains(part), strict=False):
            rival = math.inf if best is None else self.cost(best) / _WORTH_A_FLOOR
            if (option := self.on(part, chains, rival)) is not None and self.cost(option) < rival:
                best = option
        return best

    def without_instant_modes(self, widest: Split, whole: _Option) -> _Option:
        """A design that meets the limit may still spend it on modes that are over at once."""
        parts, seconds = slower_parts(self._demand.A, self._demand.B, widest), 1 / whole.solved.rho
        instant = [part for part in parts if _TIME_CONSTANTS / part.slowest_decay < _INSTANT * seconds]
        option = self.exact(instant[-1]) if instant else None
        return option if option is not None and _WORTH_A_FLOOR * self.cost(option) < self.cost(whole) else whole

    def on_fewer_modes(self, widest: Split, whole: _Option | None) -> _Option | None:
        """From the fewest modes up, for as long as one more is affordable."""
        demand, best, least, failures = self._demand, None, math.inf, 0
        for part in reversed(list(slower_parts(demand.A, demand.B, widest))):
            waiting = _TIME_CONSTANTS / part.slowest_decay
            if waiting > (demand.settling_time or math.inf):
                continue
            option = self.exact(part)
            if option is None or (demand.limit is None and option.solved.peak > _WORTH_A_MODE * least):
                if (failures := failures + 1) == 2:
                    break
                continue
            if whole is None or demand.settling_time or waiting <= max(_SLOWER / option.solved.rho, whole.seconds):
                best, least, failures = option, min(least, option.solved.peak), 0
            if whole is not None and self.cost(whole) <= _WORTH_A_MODE * option.solved.peak:
                return whole
        if whole is None or best is None:
            return best or whole
        # Mere slowness saves input too, and is no reason to give up the finite time.
        return best if _WORTH_THE_TIME * best.solved.peak * best.seconds < self.cost(whole) * whole.seconds else whole


def _least(error: DesignError) -> float:
    return error.least if isinstance(error, TooLittleInput) else math.inf


def _best_option(demand: Demand) -> _Option:
    designer, part = _Designer(demand), widest_part(demand.A, demand.B, demand.modes)
    if demand.levels is not None and demand.basis is not None:
        chains, driven = along(part.A, part.B, demand.levels, demand.basis)
        return (driven and designer.on(part, chains)) or _best_option(replace(demand, basis=None, levels=None))
    option = designer.on_the_best_chains(part)
    is_free = demand.modes is None and demand.basis is None and not demand.vanishing
    if is_free and (option is None or demand.limit is None):
        option = designer.on_fewer_modes(part, option)
    elif is_free and option is not None:
        option = designer.without_instant_modes(part, option)
    if option is not None:
        return option
    failures, patient = (
        sorted(designer.failures, key=lambda failure: _least(failure[0])),
        _Designer(replace(demand, patient=True)),
    )
    for _, part, chains in failures[: _PATIENT_TRIES * (demand.limit is not None and demand.settling_time is None)]:
        if (option := patient.on(part, chains)) is not None:
            return option
    raise min((failure[0] for failure in [*patient.failures, *failures[:1]]), key=_least)


def meet(demand: Demand) -> Gains:
    """Raises DesignError, saying what to relax, if no gains can be certified. A limit that it names has been tried."""
    try:
        return _best_option(demand).gains
    except TooLittleInput as refusal:
        limit, least = demand.limit, refusal.least
        assert limit is not None
        for _ in range(_ADVICE_TRIES * (demand.settling_time is None)):
            try:
                _best_option(replace(demand, limit=limit.set_to(least)))
            except DesignError as error:
                least = round_up(max(_ADVICE_STEP * least, _least(error) if _least(error) < math.inf else 0.0))
                continue
            raise DesignError(
                f"{refusal}; raise it to {least:g} or more, or use more bits, a smaller x0 or a smaller disturbance"
            ) from None
        raise DesignError(str(refusal) + "; raise it" * (demand.settling_time is None)) from None
