"""The estimate that both ends share, so that the encoder can send only what it did not foresee.

It is a copy of the loop over an ideal link, and depends on the indices alone: not on when they arrive, nor on
what the real controller does. A missing index parts the two copies, so both start again from zero at fixed
samples, and the controller leaves out what comes between a gap and the next such restart.
"""

from netquant.core.specs import Spec
from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import ADDRESS, HANDLER, VECTOR, call, copy, layout, locate, record_at
from netquant.jit.sizes import SIZE
from netquant.parts.laws.tracking import AnyRule
from netquant.sim.estimator import ESTIMATE, EstimatorSpec
from netquant.sim.input_format import InputFormat

SHARED = layout(
    foresee=HANDLER,  # leave the estimate of that sample in `offset`; answers 0 if this end is out of step
    learn=HANDLER,  # after `foresee`: take in the coder's decoded value
    offset=VECTOR,
)

_STATE = layout(estimate=ADDRESS, n=SIZE, period_ns="i8", tick_ns="i8", restart_steps="i8", next_step="i8")


class InnovationSpec(Spec):
    estimator: EstimatorSpec
    law: AnyRule
    tick_ns: int  # 0 acts once a sample
    restart_steps: int

    def build(self, arena: Arena, coder: Record) -> int:
        """Returns the address of its port."""
        model = self.estimator.kalman.model
        state = arena.record(
            _STATE,
            estimate=self.estimator.build(arena, self.law, coder, InputFormat()),
            n=coder["n"],
            period_ns=model.period_ns,
            tick_ns=self.tick_ns or model.period_ns,
            restart_steps=self.restart_steps,
        )
        return locate(arena.record(SHARED, foresee=arena.handler(_foresee, state), learn=arena.handler(_learn, state)))


@method(_STATE, SHARED)
def _foresee(state: Record, shared: Record, step: int) -> int:
    estimate = record_at(state.estimate, ESTIMATE)
    if step >= state.next_step and step % state.restart_steps == 0:
        call(estimate.forget, estimate, step)
    elif step != state.next_step:
        return 0
    call(estimate.expect, estimate, step)
    copy(estimate.prior, state.n, estimate.offset)
    copy(estimate.prior, state.n, shared.offset)
    return 1


@method(_STATE, SHARED)
def _learn(state: Record, _shared: Record, step: int) -> int:
    estimate, start_ns = record_at(state.estimate, ESTIMATE), step * state.period_ns
    call(estimate.hear, estimate, step)
    for tick in range(-(-start_ns // state.tick_ns), -(-(start_ns + state.period_ns) // state.tick_ns)):
        call(estimate.plan, estimate, tick * state.tick_ns)
    state.next_step = step + 1
    return 0
