"""How far a linear loop moves during its dead time, and after each step, pulse and kick.

These responses size the quantizer's ranges and the run's duration. They are estimates, and no bounds.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from netquant.core.types import Array
from netquant.parts.disturbances.kick import Kick
from netquant.parts.plants.state_space import LinearModel
from netquant.synthesis.request import Request

_DRIFT_POINTS = 16  # The open loop is followed through a dead time in so many equal parts.


def response(transition: Array, start: Array, steps: Array) -> Array:
    """Return the loop's state at the start and after each of these numbers of steps, as rows."""
    return np.array([np.linalg.matrix_power(transition, step) @ start for step in (0, *steps)])


def drift(model: LinearModel, x: Array, load: Array, span_ns: int) -> Array:
    """Return the motion from x under a constant load and no input, as rows. The last is after `span_ns`."""
    spans_ns = np.linspace(0, span_ns, _DRIFT_POINTS + 1).round()
    return np.asarray(model.transition(spans_ns, load[:, None])[:, : len(x)] @ np.append(x, 1.0))


def timed_responses(request: Request[Any], transition: Array, period_ns: int, steps: Array) -> Iterator[Array]:
    """Yield the loop's response from rest to each timed disturbance. Its state starts with x.

    The last rows of each are those of `response`, from the disturbance's end. Those before them lead up to that.
    """
    model, n, size = request.model, len(request.A), len(transition)
    embed, zero = np.eye(n, size), np.zeros(n)
    for each in request.timed_disturbances:
        jump, load = (each.jump, zero) if isinstance(each, Kick) else (zero, each.directions(model.B)[:, 0])
        length_ns = round((each.end - each.start) * 1e9)
        # The load acts alone until the predictor's answer arrives, or for as much of a pulse as is not whole periods.
        alone_ns = min(length_ns, request.predicted_ns) if length_ns else request.predicted_ns
        periods, fraction_ns = divmod(max(length_ns - alone_ns, 0), period_ns)
        rows = drift(model, jump, load, alone_ns + fraction_ns) @ embed
        loaded = np.eye(size + 1)  # Its last state is a constant 1, which carries the load.
        loaded[:size, :size], loaded[:size, size] = transition, drift(model, zero, load, period_ns)[-1] @ embed
        if length_ns:
            during = response(loaded, np.append(rows[-1], 1.0), np.append(steps[steps < periods], periods))[:, :size]
            unanswered = drift(model, during[-1, :n], zero, request.predicted_ns - alone_ns) @ embed
            unanswered[:, n:] = during[-1, n:]
            yield np.vstack([rows, during, unanswered, response(transition, unanswered[-1], steps)])
        else:
            yield np.vstack([rows, response(loaded, np.append(rows[-1], 1.0), steps)[:, :size]])


def superposed(responses: list[Array], size: int) -> Array:
    """Return the rows of all these responses, each added to where those before it have ended."""
    rows, offset = [np.zeros((0, size))], np.zeros(size)
    for each in responses:
        rows.append(each + offset)
        offset = rows[-1][-1]
    return np.vstack(rows)
