"""The exact stability of a linear loop without quantization, over links of constant delay.

A constant delay commutes with the controller, so both links' delays are put before it, and its inputs act at once.
What happens then repeats after a cycle of samples and ticks, and each event in it is a linear map on one state.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from netquant.analysis.linear_loop import LinearLoop
from netquant.analysis.spectral_radius_with_timeout import Interval, growth_with_timeout
from netquant.core.types import NS, Array

_MOST_ORDER = 1200  # eigenvalues take seconds beyond it
_MOST_SAMPLES, _MOST_WORK = 4000, 2e10  # in a cycle; and multiplications
_MOST_WITH_TIMEOUT = 500  # second moments in a cycle; each step of a bisection takes their eigenvalues
_MOST_FOR_POLES = 64  # states, and samples in a cycle; every run asks for the poles, so they must be quick
Chances = list[tuple[float, Array]]  # the maps that an event may be, each with its probability
_SAMPLE, _ARRIVAL, _TICK = range(3)  # their order at one instant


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
        self.inputs = self._span_ns // (loop.tick_ns or loop.period_ns)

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

    def _input_chances(self, number: int) -> tuple[Chances, Chances]:
        """Return the maps of the event at which an input is due: those in which it arrives, and the others."""
        (delivered, step), (dropped, lost) = self._tick()
        if self._loop.tick_ns:
            return [(delivered, step)], [(dropped, lost)]
        loss, arrival = self._loop.uplink_loss, self._arrival(number)
        missing = [((1 - loss) * dropped, lost @ arrival), (loss, np.eye(self.order))]
        return [((1 - loss) * delivered, step @ arrival)], missing

    def _between(self, start_ns: int, end_ns: int, events: list[tuple[int, Chances]]) -> Array:
        """Return the map of the second moments over a stretch with these events, each at its time."""
        product, now_ns = _on_second_moments(np.eye(self.order)), start_ns
        for time_ns, chances in [*sorted(events, key=lambda event: event[0]), (end_ns, [(1.0, np.eye(self.order))])]:
            flow = self._flow(time_ns - now_ns) if time_ns > now_ns else np.eye(self.order)
            product, now_ns = _mean_square([(share, step @ flow) for share, step in chances]) @ product, time_ns
        return product

    def intervals(self, expiry_ns: int, every_time: bool) -> Iterator[Interval]:
        """Yield the maps from each input to the next, with a timeout that ends `expiry_ns` into its interval.

        With `every_time`, it does so even after an input that arrived.
        """
        loop, release = self._loop, np.eye(self.order)
        release[self._u] = 0.0
        due, first_ns = (_TICK, loop.first_tick_ns) if loop.tick_ns else (_ARRIVAL, self._part)
        gap_ns = self._span_ns // self.inputs
        others = [
            (k * loop.period_ns + offset_ns, kind, k)
            for k in range(2 * self.samples + 1)
            for kind, offset_ns in ((_SAMPLE, 0), (_ARRIVAL, self._part))
        ]
        for number in range(self.inputs):
            start_ns, end_ns = first_ns + number * gap_ns, first_ns + (number + 1) * gap_ns
            events = [
                (time_ns, self._event(kind, k))
                for time_ns, kind, k in others
                if (start_ns, due) < (time_ns, kind) < (end_ns, due)
            ]
            held = self._between(start_ns, end_ns, events)
            released = self._between(start_ns, end_ns, [*events, (start_ns + expiry_ns, [(1.0, release)])])
            arrives, lost = map(_mean_square, self._input_chances(number))
            if every_time:
                held = released
            yield Interval(held @ arrives, held @ lost, released @ lost)


def _on_second_moments(step: Array) -> Array:
    """X to step X step', for the upper triangle of a symmetric X."""
    i, j = np.triu_indices(len(step))
    return np.asarray(step[i][:, i] * step[j][:, j] + step[i][:, j] * step[j][:, i] * (i != j))


def _mean_square(chances: Chances) -> Array:
    """Return the map of the second moments under an event."""
    return np.asarray(sum(share * _on_second_moments(step) for share, step in chances))


def _radius_with_timeout(loop: LinearLoop, timeout_ns: int) -> float | None:
    cycle, gap_ns = Cycle(loop), loop.tick_ns or loop.period_ns
    losses = max(timeout_ns - 1, 0) // gap_ns  # in a row, which it takes to time out
    can_lose = loop.downlink_loss or (loop.uplink_loss and not loop.tick_ns)  # a timer sends even without news
    if timeout_ns >= gap_ns and not can_lose:
        return spectral_radius(replace(loop, timeout_ns=None))
    if cycle.inputs * cycle.order * (cycle.order + 1) // 2 > _MOST_WITH_TIMEOUT or cycle.samples > _MOST_SAMPLES:
        return None
    intervals = list(cycle.intervals(timeout_ns - losses * gap_ns, every_time=losses == 0))
    growth = growth_with_timeout(intervals, max(losses, 1))
    return None if growth is None else float(np.float64(growth) ** (cycle.inputs / cycle.samples / 2))


def poles(loop: LinearLoop) -> Array:
    """Return the poles of a loop without loss, in 1/s, or none if it is large or overflows."""
    cycle = Cycle(loop)
    if max(cycle.order, cycle.samples) > _MOST_FOR_POLES:
        return np.zeros(0, complex)
    product = np.eye(cycle.order)
    with np.errstate(all="ignore"):
        for ((_, step),), repeats in cycle.steps():
            product = np.linalg.matrix_power(step, repeats) @ product
    if not np.isfinite(product).all():
        return np.zeros(0, complex)
    multipliers = np.linalg.eigvals(product).astype(complex)
    return np.asarray(np.log(multipliers[multipliers != 0]) * NS / (cycle.samples * loop.period_ns))


def spectral_radius(loop: LinearLoop) -> float | None:
    """For each sample; with losses, that of the root mean square. None if it is too large to work out, or overflows."""
    if loop.timeout_ns is not None:
        return _radius_with_timeout(loop, loop.timeout_ns)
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
