"""From a demand to gains in the plant's own coordinates."""

import math
from dataclasses import replace

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.types import Array, length, round_up
from netquant.synthesis.certificate import Inequality, weighted_sphere
from netquant.synthesis.homogenize import Chains, homogenize
from netquant.synthesis.problem import Candidate, Demand, Problem
from netquant.synthesis.search import Search, Unsolvable

_CORE = 1e-4  # the region reaches this share of x0 along every state
_RATE_MARGIN = 1.003  # so that the rechecked bound still meets a wanted settling time
_MODEST = 2.0  # times the least input that can be certified
_MODEST_SLACK, _LIMIT_SLACK = 0.2, 0.005  # the share of an input limit that may be left unused
_ADVICE_MARGIN, _PEAK_MARGIN = 1.05, 1.02  # on a suggested limit, since a fresh search ends a little elsewhere
_KEPT_SHARE = 0.9  # of the solver's rate that must survive the recheck, when no rate was asked for
# P is kept from being too flat only if rounding it would otherwise cost part of its certificate.
_ROUNDNESS = (0.0, 1e-9, 1e-12)


def _core(chains: Chains, x0: Array) -> Array:
    """A state that x0 leaves at zero gets a size in proportion to how far the inputs reach into it."""
    sizes = np.abs(x0)
    implied = chains.scale * (sizes / chains.scale)[sizes > 0].min()
    return np.asarray(chains.basis * _CORE * np.where(sizes > 0, sizes, np.minimum(implied, sizes.max())))


def _modest(search: Search, demand: Demand) -> Candidate:
    """At least enough input to move the state by |x0| a second, and otherwise not much above the least."""
    weight = 1.0 if search.problem.effort is None else np.linalg.norm(search.problem.effort, 2)
    brisk = length(demand.x0) * weight / np.linalg.norm(demand.B, 2)
    return search.fastest(max(_MODEST * search.slowest().peak, float(brisk)), slack=_MODEST_SLACK)


def _effort(B: Array) -> Array:
    """Weighs u and Bu alike. Bu sets the chatter, and with several inputs a small u can have a large Bu."""
    strengths = np.linalg.svd(B, compute_uv=False)
    weakest = strengths[strengths > 1e-10 * strengths[0]][-1]
    return np.asarray(np.linalg.qr(np.vstack([np.eye(B.shape[1]), B / weakest]))[1])


def _within_limits(search: Search, demand: Demand) -> Candidate:
    (limit, key), wanted = demand.limit or (None, None), demand.settling_time
    if wanted is None:
        assert limit is not None
        found = search.fastest(limit, slack=_LIMIT_SLACK)
        if found.peak > limit:
            # A fresh start does not depend on the limit, so the limit that is suggested below will work.
            search = Search(search.problem)
            found = search.slowest()
            if found.peak <= limit:
                return search.fastest(limit, slack=_LIMIT_SLACK)
            raise DesignError(
                f"{key}: no design was found within {limit:g}; raise it to {round_up(_ADVICE_MARGIN * found.peak):g} "
                "or more, or use more bits, a smaller x0 or a smaller disturbance"
            )
        return found
    found = search.least_peak(_RATE_MARGIN / (-demand.mu * wanted))
    if limit is not None and found.peak > limit:
        slower = search.fastest(limit, slack=_LIMIT_SLACK)
        fix = f"raise {key} to {round_up(_PEAK_MARGIN * found.peak):g}"
        if slower.peak <= limit:
            fix += f", or controller.settling_time to {round_up(_ADVICE_MARGIN / (-demand.mu * slower.rho)):g}"
        raise DesignError(f"controller.settling_time: {wanted:g} s needs an input above {limit:g}; {fix}")
    return found


def _rechecked_rate(problem: Problem, P: Array, K: Array) -> float:
    sphere = weighted_sphere(problem.chains, P)
    if sphere is None:
        return -math.inf
    inequality = Inequality(problem.chains, sphere, K, problem.vertices, problem.mu)
    return inequality.best_decay(problem.delta, problem.disturbance).rho


def meet(demand: Demand) -> tuple[Array, Array]:
    """P and K. Raises DesignError, saying what to relax, if none can be certified."""
    chains = homogenize(demand.A, demand.B, demand.basis)
    modest = demand.limit is None and demand.settling_time is None
    problem = Problem(
        chains,
        demand.theorem,
        chains.basis @ demand.x0,
        _core(chains, demand.x0),
        demand.delta,
        demand.mu,
        None if demand.disturbance is None else chains.basis @ demand.disturbance,
        _effort(demand.B) if modest and demand.theorem != "sign" else None,  # relays all have one level
        demand.tau,
    )
    best, best_share, found = None, 0.0, None
    for roundness in _ROUNDNESS:
        try:
            with np.errstate(all="ignore"):
                search = Search(replace(problem, roundness=roundness), start=found)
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
            best, best_share = (P / 2 + P.T / 2, K), share
        if share > (_KEPT_SHARE if modest else 1 / _RATE_MARGIN):
            break
    if best is not None:
        return best
    if demand.tau is not None:
        raise DesignError(f"controller.tau: no design was found with tau = {demand.tau:g}; raise it, or remove it")
    raise DesignError(
        "plant.A, plant.B: no design could be certified in double precision: the plant is nearly "
        f"uncontrollable, or its longest chain from an input ({chains.depth} states) is too long for this "
        "quantizer and these limits; use more bits, relax the limits, add an input or reduce the model"
    )
