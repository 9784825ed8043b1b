"""One pass from a request to its solution: find the gains, fit the quantizer to them, and give the verdict."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from netquant.core.caching import cached, content_key
from netquant.scenario.scenario import Scenario
from netquant.synthesis import given, homogeneous, lqr
from netquant.synthesis.controllability import require_detectable
from netquant.synthesis.request import Request, labelled_design_errors, request_of
from netquant.synthesis.solution import Gains, Solution


class _Method(NamedTuple):
    pose: Callable[[Request[Any]], Any]  # the given gains, or else a problem that holds no more than they depend on
    solve: Callable[[Any], Gains]
    assess: Callable[[Request[Any], Gains], Solution]


_METHODS = {
    "lmi": _Method(homogeneous.pose, cached(homogeneous.solve), homogeneous.assess),
    "riccati": _Method(lqr.pose, cached(lqr.solve), lqr.assess),
    "given": _Method(given.pose, lambda gains: gains, given.assess),
}


def gains_key(scenario: Scenario) -> Hashable | None:
    """Equal for scenarios that need the same gains solved. None if the gains are given."""
    with labelled_design_errors(scenario):
        problem = _METHODS[scenario.designed_law.method].pose(request_of(scenario))
    return None if isinstance(problem, Gains) else content_key(problem)


def gains_for(request: Request[Any]) -> Gains:
    method = _METHODS[request.law.method]
    problem = method.pose(request)
    return problem if isinstance(problem, Gains) else method.solve(problem)


def solution_for(scenario: Scenario, gains: Gains | None = None) -> Solution:
    """`gains` saves solving for them again in another process."""
    with labelled_design_errors(scenario):
        return _solution(request_of(scenario), gains)


@cached
def _solution(request: Request[Any], gains: Gains | None) -> Solution:
    if request.estimating and request.measurement is not None:
        require_detectable(request.model, request.measurement)
    found = _METHODS[request.law.method].assess(request, gains or gains_for(request))
    objection, warnings = found.objection, list(found.warnings)
    if objection is None and request.saturation is not None and np.any(found.input_peaks > request.saturation):
        objection = f"their peak input {found.peak_input:.4g} is above actuator.limit"
    if objection is None and not request.model_is_right:
        objection = "they are checked for controller.model, which is not the plant"
    provable = request.quantizer.provable and request.runs_that_law and request.is_provable
    certified = provable and objection is None
    if objection is not None and request.runs_that_law and (provable or (found.objection and found.horizon is None)):
        warnings.append(f"The gains are not certified: {objection}.")
    if request.quantizer.bits not in (None, found.code.settings()["bits"]):
        warnings.append(f'quantizer.bits is not used: "{request.quantizer.kind}" sends {found.code.bits} a sample.')
    if request.law.max_input is not None and not request.estimating and found.peak_input > request.law.max_input:
        warnings.append(f"These gains may use an input of {found.peak_input:.4g}, above controller.max_input.")
    certificate = found.certificate if certified else None
    if certificate is not None and found.dilation is not None and request.law.settling_time:
        bound = found.dilation.time_from(request.x0, certificate.decay.rho)
        if bound > request.law.settling_time:
            warnings.append(f"These gains are certified for {bound:.4g} s, above controller.settling_time.")
    return replace(found, objection=objection, certificate=certificate, certified=certified, warnings=tuple(warnings))
