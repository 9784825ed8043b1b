"""The exact stability of a linear loop without quantization, over links of constant delay.

A constant delay commutes with the controller, so both links' delays are put before it, and its inputs act at once.
What happens then repeats after a cycle of samples and ticks, and each event in it is a linear map on one state.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from netquant.core.types import Array, nanoseconds
from netquant.parts.laws.base import LinearForm
from netquant.parts.plants.model import Model
from netquant.scenario.checked import Scenario
from netquant.synthesis.rules import rule_of
from netquant.synthesis.solution import Solution

_MOST_ORDER = 1200  # eigenvalues take seconds beyond it
_MOST_SAMPLES, _MOST_WORK = 4000, 2e10  # in a cycle; and multiplications
Chances = list[tuple[float, Array]]  # the maps that an event may be, each with its probability
_SAMPLE, _ARRIVAL, _TICK = range(3)  # their order at one instant


@dataclass(frozen=True)
class LinearLoop:
    plant: Model
    measurement: Array
    law: LinearForm
    by_turns: bool  # round robin
    period_ns: int
    tick_ns: int  # 0 computes on each packet
    first_tick_ns: int
    delay_ns: int
    uplink_loss: float = 0.0
    downlink_loss: float = 0.0


def linear_loop(scenario: Scenario, solution: Solution) -> LinearLoop | None:
    """As if nothing were quantized or saturated. None if it is not linear even then, or its timing varies."""
    delays, schedule = scenario.fixed_delays_ns(solution.code.bits), scenario.encoder.schedule
    if delays is None or not scenario.runs_the_designed_law or solution.dilation or schedule == "try-once-discard":
        return None
    law, C = rule_of(scenario, solution, scenario.law).linear_form(), scenario.measurement
    assert law is not None
    C = np.eye(len(scenario.A)) if C is None else C
    if schedule == "all" and not law.A.size:  # fewer numbers are then under way
        C, law = law.D @ C, law._replace(B=np.zeros((0, len(law.D))), D=np.eye(len(law.D)))
    (up, down), tick_ns, unit = delays, nanoseconds(scenario.law.period or 0.0), scenario.plant.step_ns or 1
    down += -(down if tick_ns else up + down) % unit  # a discrete plant takes an input at its next step
    period_ns = nanoseconds(scenario.run.period)
    return LinearLoop(scenario.plant, C, law, schedule != "all", period_ns, tick_ns, down % (tick_ns or 1), up + down)


def lossy_loop(scenario: Scenario, solution: Solution) -> LinearLoop | None:
    """The same, but the links may also lose packets independently."""
    uplink, downlink = scenario.uplink, scenario.downlink
    if scenario.loss_share and (scenario.actuator.timeout or scenario.encoder.send != "periodic"):
        return None
    steady = replace(scenario, uplink=uplink.without_independent_loss(), downlink=downlink.without_independent_loss())
    loop = linear_loop(steady, solution)
    return loop and replace(loop, uplink_loss=uplink.loss_share, downlink_loss=downlink.loss_share)


class Cycle:
    """The state is x, the controller's z, the input, the values that it holds, and the samples under way."""

    def __init__(self, loop: LinearLoop) -> None:
        self._loop, (n, m), values = loop, loop.plant.B.shape, len(loop.measurement)
        self._turns, self._width = (values, 1) if loop.by_turns else (1, values)
        self._whole, self._part = divmod(loop.delay_ns, loop.period_ns)
        edges = np.cumsum([0, n, len(loop.law.A), m, values, self._width * (self._whole + 1)])
        self._x, self._z, self._u, self._held, self._queue = map(slice, edges[:-1], edges[1:])
        self.order, self._span_ns = int(edges[-1]), math.lcm(self._turns * loop.period_ns, loop.tick_ns or 1)
        self.samples = self._span_ns // loop.period_ns

    def _flow(self, span_ns: int) -> Array:
        step, n = np.eye(self.order), self._x.stop
        step[self._x, self._x], step[self._x, self._u] = np.split(self._loop.plant.transition(span_ns)[:n], [n], axis=1)
        return step

    def _values(self, sample: int) -> slice:
        first = sample % self._turns
        return slice(first, first + self._width)

    def _sample(self, number: int) -> Array:
        step, first = np.eye(self.order), self._queue.start
        step[self._queue] = np.eye(self.order)[first - self._width : -self._width]
        step[first : first + self._width] = self._loop.measurement[self._values(number)] @ np.eye(
            self._x.stop, self.order
        )
        return step

    def _arrival(self, number: int) -> Array:
        step = np.eye(self.order)
        step[self._held][self._values(number - self._whole)] = np.eye(self.order)[-self._width :]
        return step

    def _tick(self) -> Chances:
        lost, law = np.eye(self.order), self._loop.law
        lost[self._z, self._z], lost[self._z, self._held] = law.A, law.B
        step = lost.copy()
        step[self._u, self._u], step[self._u, self._z], step[self._u, self._held] = 0.0, law.C, law.D
        return [(1 - self._loop.downlink_loss, step), (self._loop.downlink_loss, lost)]

    def _event(self, kind: int, number: int) -> Chances:
        if kind != _ARRIVAL:
            return self._tick() if kind == _TICK else [(1.0, self._sample(number))]
        loss, arrival = self._loop.uplink_loss, self._arrival(number)
        heard = (
            [(1.0, arrival)]
            if self._loop.tick_ns
            else [(share, step @ arrival) for share, step in self._tick() if share]
        )
        return [*(((1 - loss) * share, step) for share, step in heard), (loss, np.eye(self.order))]

    def _events(self) -> list[tuple[int, int, int]]:
        """The time, the kind and the number of each, with only the first and the last of a run of ticks."""
        loop, starts = self._loop, range(0, self._span_ns, self._loop.period_ns)
        events = [(start, _SAMPLE, k) for k, start in enumerate(starts)]
        events += [(start + self._part, _ARRIVAL, k) for k, start in enumerate(starts)]
        if not loop.tick_ns:
            return sorted(events)
        following = {
            time + (loop.first_tick_ns - time) % loop.tick_ns for time, _, _ in [*events, (self._span_ns, 0, 0)]
        }
        ticks = {tick - back for tick in following for back in (0, loop.tick_ns)}
        return sorted(events + [(tick, _TICK, 0) for tick in ticks if 0 <= tick < self._span_ns])

    def steps(self) -> Iterator[tuple[Chances, int]]:
        """Each event with the flow that follows it, and how often the two repeat."""
        events = self._events()
        for (time, kind, number), (later, next_kind, _) in itertools.pairwise([*events, (self._span_ns, -1, 0)]):
            repeats = (later - time) // self._loop.tick_ns if kind == next_kind == _TICK else 1
            flow = self._flow((later - time) // repeats) if later > time else None
            chances = [
                (share, step if flow is None else flow @ step) for share, step in self._event(kind, number) if share
            ]
            yield chances, repeats


def _on_second_moments(step: Array) -> Array:
    """X to step X step', for the upper triangle of a symmetric X."""
    i, j = np.triu_indices(len(step))
    return np.asarray(step[i][:, i] * step[j][:, j] + step[i][:, j] * step[j][:, i] * (i != j))


def spectral_radius(loop: LinearLoop) -> float | None:
    """For each sample; with losses, that of the root mean square. None if it is too large to work out, or overflows."""
    cycle, lossy = Cycle(loop), bool(loop.uplink_loss or loop.downlink_loss)
    size = cycle.order * (cycle.order + 1) // 2 if lossy else cycle.order
    if size > _MOST_ORDER or cycle.samples > min(_MOST_SAMPLES, _MOST_WORK / 8 / size**3):
        return None
    product, doublings, root = np.eye(size), 0.0, 1 / (cycle.samples * (1 + lossy))
    for chances, repeats in cycle.steps():
        mean = sum(share * (_on_second_moments(step) if lossy else step) for share, step in chances)
        product = np.linalg.matrix_power(mean, repeats) @ product
        if not np.isfinite(largest := np.abs(product).max()):
            return None
        shift = math.frexp(largest)[1]
        product, doublings = np.ldexp(product, -shift), doublings + shift
    return float(np.abs(np.linalg.eigvals(product)).max() ** root * 2 ** (doublings * root))
