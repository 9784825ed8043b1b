"""From a demand to gains in the plant's own coordinates."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.types import Array, length, round_up
from netquant.synthesis.bits import choose_codebook, default_delta
from netquant.synthesis.certificate import Inequality, weighted_sphere
from netquant.synthesis.homogenize import Chains, scaled_inverse
from netquant.synthesis.lmi.least_input import peak_input
from netquant.synthesis.lmi.rate_search import LmiSearch, Unsolvable
from netquant.synthesis.lmi.specification import Demand, LmiSolution, Problem

_CORE = 1e-4  # the region reaches this share of x0 along every state
_RATE_MARGIN = 1.003  # so that the rechecked bound still meets a wanted settling time
_MODEST = 2.0  # times the least input that can be certified
_MODEST_SLACK, _LIMIT_SLACK = 0.2, 0.005  # the share of an input limit that may be left unused
_ADVICE_MARGIN, _PEAK_MARGIN = 1.05, 1.02  # on a suggested limit, since a fresh search ends a little elsewhere
_KEPT_SHARE = 0.9  # of the solver's rate that must survive the recheck, when no rate was asked for
# P is kept from being too flat only if rounding it would otherwise cost part of its certificate.
_ROUNDNESS = (0.0, 1e-9, 1e-12)


class TooLittleInput(DesignError):
    def __init__(self, message: str, least: float = math.inf) -> None:
        super().__init__(message)
        self.least = least


class Solved(NamedTuple):
    P: Array
    K: Array
    rho: float
    peak: float
    whiten: Array


def _core(chains: Chains, x0: Array) -> Array:
    """A state that x0 leaves at zero gets a size in proportion to how far the inputs reach into it."""
    sizes = np.abs(x0)
    implied = chains.scale * (sizes / chains.scale)[sizes > 0].min()
    return np.asarray(chains.basis * _CORE * np.where(sizes > 0, sizes, np.minimum(implied, sizes.max())))


def _modest(search: LmiSearch, demand: Demand) -> LmiSolution:
    """At least enough input to move the state by |x0| a second, and otherwise not much above the least."""
    weight = 1.0 if search.problem.effort is None else np.linalg.norm(search.problem.effort, 2)
    brisk = weight * (demand.brisk or length(demand.x0) / np.linalg.norm(demand.B, 2))
    return search.fastest(max(_MODEST * search.slowest().peak, float(brisk)), slack=_MODEST_SLACK)


def _effort(B: Array) -> Array:
    """Weighs u and Bu alike. Bu sets the chatter, and with several inputs a small u can have a large Bu."""
    strengths = np.linalg.svd(B, compute_uv=False)
    weakest = strengths[strengths > 1e-10 * strengths[0]][-1]
    return np.asarray(np.linalg.qr(np.vstack([np.eye(B.shape[1]), B / weakest]))[1])


def _within_limits(search: LmiSearch, demand: Demand) -> LmiSolution:
    limit, wanted = demand.limit, demand.settling_time
    if wanted is None:
        assert limit is not None
        found = search.descend(limit.size) if demand.patient else search.fastest(limit.size, slack=_LIMIT_SLACK)
        if found.peak <= limit.size:
            return search.fastest(limit.size, slack=_LIMIT_SLACK) if demand.patient else found
        least = round_up(limit.value_for(_PEAK_MARGIN * found.peak))
        raise TooLittleInput(f"{limit.key}: no design was found within {limit.value_for(limit.size):g}", least)
    found = search.least_peak(_RATE_MARGIN / (-demand.mu * wanted))
    if limit is not None and found.peak > limit.size:
        slower, least = (
            search.fastest(limit.size, slack=_LIMIT_SLACK),
            round_up(limit.value_for(_PEAK_MARGIN * found.peak)),
        )
        fix = f"raise {limit.key} to {least:g}"
        if slower.peak <= limit.size:
            fix += f", or controller.settling_time to {round_up(_ADVICE_MARGIN / (-demand.mu * slower.rho)):g}"
        problem = f"{wanted:g} s needs an input above {limit.value_for(limit.size):g}"
        raise TooLittleInput(f"controller.settling_time: {problem}; {fix}", least)
    return found


def _rechecked_rate(problem: Problem, P: Array, K: Array) -> float:
    sphere = weighted_sphere(problem.chains, P)
    if sphere is None:
        return -math.inf
    inequality = Inequality(problem.chains, sphere, K, problem.vertices, problem.mu)
    return inequality.best_decay(problem.delta, problem.disturbance).rho


def _true_peak(problem: Problem, found: LmiSolution) -> float:
    """Of u itself, whatever the search weighed."""
    return peak_input(problem, np.eye(len(found.K)), found.K, scaled_inverse(found.whiten.T).T)


def problem_for(demand: Demand, chains: Chains) -> Problem:
    modest, delta, D = demand.limit is None and demand.settling_time is None, 0.0, demand.disturbance
    if demand.quantizer is not None:
        delta = choose_codebook(demand.quantizer, None, chains, designing=True)[1].delta
    elif demand.theorem == "quantized":
        delta = demand.delta or default_delta(chains)
    return Problem(
        chains,
        demand.theorem,
        chains.basis @ demand.x0,
        _core(chains, demand.x0),
        delta,
        demand.mu,
        chains.basis @ D if D is not None and (demand.vanishing or chains.is_matched(D)) else None,
        _effort(demand.B) if modest and demand.theorem != "sign" else None,  # relays all have one level
        demand.tau if delta else None,
    )


def solve(demand: Demand, problem: Problem) -> Solved:
    """Raises DesignError, saying what to relax, if nothing can be certified."""
    chains, modest = problem.chains, demand.limit is None and demand.settling_time is None
    best, best_share, found = None, 0.0, None
    for roundness in _ROUNDNESS if chains.is_exact else _ROUNDNESS[:1]:
        try:
            with np.errstate(all="ignore"):
                search = LmiSearch(replace(problem, roundness=roundness), start=found)
                if not modest:
                    found = _within_limits(search, demand)
                else:
                    found = _modest(search, demand) if found is None else search.least_peak(found.rho)
                factor = found.whiten @ chains.basis
                P, K = factor.T @ factor, found.K @ factor
                share = _rechecked_rate(problem, P, K) / found.rho
        except (Unsolvable, ValueError, ArithmeticError) as error:  # numpy's answer to overflow
            if isinstance(error, DesignError) and roundness == 0:
                raise
            continue
        if share > best_share:
            best, best_share = Solved(P / 2 + P.T / 2, K, found.rho, _true_peak(problem, found), found.whiten), share
        if share > (_KEPT_SHARE if modest else 1 / _RATE_MARGIN):
            break
    if best is not None:
        return best
    if demand.tau is not None:
        raise DesignError(f"controller.tau: no design was found with tau = {demand.tau:g}; raise it, or remove it")
    raise DesignError(
        "plant.A, plant.B: no design could be certified in double precision: the plant is nearly "
        f"uncontrollable, or its longest chain from an input ({chains.depth} states) is too long for this "
        'quantizer and these limits; use more bits, relax the limits, or use controller.kind = "linear"'
    )
