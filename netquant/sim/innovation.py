"""In innovation coding, both ends predict the reading, and the encoder quantizes only the innovation y − C x.

The two predictions must be equal, so each end runs a copy of the same estimator and law, as if the links were ideal.
That shared estimator depends on the indices alone: not on when they arrive, nor on what the real controller does.
A missing index puts the copies out of step. So both are reset at fixed samples, and the controller ignores the
indices between a gap and the next reset.

For each sample an end calls `predict`, then encodes or decodes, and then calls `update`.

A model-based trigger runs such a copy in the encoder alone, only to predict. That copy is never reset.
"""

from netquant.core.specs import Spec
from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import HANDLER, VECTOR, call, copy, fill, layout
from netquant.jit.sizes import SIZE
from netquant.parts.laws.tracking import AnyRule
from netquant.sim.estimator import ESTIMATOR, EstimatorSpec
from netquant.sim.input_format import INPUTS, InputFormat

SHARED_ESTIMATOR = layout(
    enabled="?",  # false if this end has none
    subtracts="?",  # whether the prediction is subtracted from the reading
    predict=HANDLER,
    update=HANDLER,
    skip=HANDLER,  # takes the place of `update` for a sample that is not sent
    prediction=VECTOR,  # the expected reading C x, which `predict` sets; zero if not enabled
)

_STATE = layout(
    n=SIZE,  # the entries of a reading
    period_ns="i8",
    tick_ns="i8",
    restart_steps="i8",
    next_step="i8",  # the sample whose index keeps this end in step
    estimator=ESTIMATOR,
    inputs=INPUTS,  # what the copy of the law plans, which is never sent
)


class InnovationSpec(Spec):
    """This spec holds the estimator and the law of which both ends run a copy."""

    estimator: EstimatorSpec
    law: AnyRule
    tick_ns: int  # the law's period; with 0 it acts once a sample
    restart_steps: int  # the samples from one reset to the next
    subtracts: bool = True

    def configure(self, arena: Arena, shared: Record, coder: Record) -> None:
        """Fill a SHARED_ESTIMATOR record, so that it takes the decoded innovations from `coder`."""
        model = self.estimator.kalman.model
        state = arena.record(_STATE, n=coder["n"], period_ns=model.period_ns, restart_steps=self.restart_steps)
        state["tick_ns"] = self.tick_ns or model.period_ns
        self.estimator.configure(arena, state["estimator"], self.law, coder)
        InputFormat().configure(arena, state["inputs"], model.inputs)
        fill(shared, enabled=True, predict=arena.handler(_predict, state), update=arena.handler(_update, state))
        shared["subtracts"] = self.subtracts
        if not self.subtracts:
            shared["skip"] = arena.handler(_skip, state)


@method(_STATE, SHARED_ESTIMATOR)
def _predict(state: Record, shared: Record, step: int) -> int:
    """Set `prediction` for this sample, after a reset if one is due. Return 0 if this end is out of step."""
    estimator = state.estimator
    if step >= state.next_step and step % state.restart_steps == 0:
        call(estimator.reset, estimator, step)
    elif step != state.next_step:
        return 0
    call(estimator.predict, estimator, step)
    if shared.subtracts:
        copy(estimator.prediction, state.n, estimator.offset)
    copy(estimator.prediction, state.n, shared.prediction)
    return 1


@method(_STATE, SHARED_ESTIMATOR)
def _update(state: Record, _shared: Record, step: int) -> int:
    """Correct the estimate with the decoded innovation, and run the law at each of its ticks until the next sample."""
    call(state.estimator.update, state.estimator, step)
    _run_ticks(state, step)
    return 0


@method(_STATE, SHARED_ESTIMATOR)
def _skip(state: Record, _shared: Record, step: int) -> int:
    """Run the law until the next sample on the prediction alone."""
    _run_ticks(state, step)
    return 0


@kernel
def _run_ticks(state: Record, step: int) -> None:
    sampled_ns = step * state.period_ns
    time_ns = sampled_ns + -sampled_ns % state.tick_ns  # This rounds up to a tick.
    while time_ns < sampled_ns + state.period_ns:
        call(state.estimator.plan, state.inputs, time_ns)
        time_ns += state.tick_ns
    state.next_step = step + 1
