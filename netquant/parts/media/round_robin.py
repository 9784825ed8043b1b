"""Round robin: each sender in order of id may send one frame. An idle time may follow every turn, used or not."""

from collections.abc import Sequence

from netquant.core.types import Record, nanoseconds
from netquant.events.event_queue import EVENT_QUEUE
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import ADDRESS, layout, locate, record_at
from netquant.parts.media.base import Medium, Sender, background_load
from netquant.parts.media.shared_bus import BUS, configure_bus, first_ready, grant, schedule_choice
from netquant.parts.stages.rate import Rate
from netquant.readers.values import Seconds

# The next turn is that of the station `turn`, at `turn_ns`.
_TURNS = layout(bus=ADDRESS, idle_ns="i8", turn="i8", turn_ns="i8")


class RoundRobin(Medium, Rate):
    """Senders take turns, one frame each."""

    idle: Seconds = 0.0

    @property
    def is_steady(self) -> bool:
        return not self.idle

    def available_share(self, senders: Sequence[Sender], index: int) -> float:
        """Return its share of a round in which all background senders send, or of what they leave if that is more."""
        packet_ns, idle_ns = senders[index].packet_ns, len(senders) * nanoseconds(self.idle)
        background_ns = sum(sender.packet_ns for sender in senders if sender.loop is None)
        in_full_round = packet_ns / (packet_ns + background_ns + idle_ns)
        return max(in_full_round, (1 - background_load(senders)) * packet_ns / (packet_ns + idle_ns))

    def wait_ns(self, senders: Sequence[Sender], index: int) -> float:
        return sum(sender.packet_ns + nanoseconds(self.idle) for sender in senders) - senders[index].packet_ns

    def build_access_control(self, arena: Arena, senders: Sequence[Sender], stations: Sequence[Record]) -> None:
        bus = arena.record(BUS)
        state = arena.record(_TURNS, bus=locate(bus), idle_ns=nanoseconds(self.idle))
        configure_bus(arena, bus, stations, arena.handler(_offer_turn, state))


@method(_TURNS, EVENT_QUEUE)
def _offer_turn(state: Record, event_queue: Record, _timer: int) -> int:
    """Grant the bus to the next station in turn that has a frame, or wait for the next turn to begin."""
    bus = record_at(state.bus, BUS)
    now_ns = bus.timer.time
    if state.idle_ns:
        # Turns that passed while no station had a frame were no events, so they are counted here, rounding up.
        passed = max(-((state.turn_ns - now_ns) // state.idle_ns), 0)
        state.turn, state.turn_ns = (state.turn + passed) % bus.count, state.turn_ns + passed * state.idle_ns
        if state.turn_ns == now_ns and first_ready(bus, state.turn) != state.turn:
            state.turn, state.turn_ns = (state.turn + 1) % bus.count, now_ns + state.idle_ns
        if state.turn_ns > now_ns:
            schedule_choice(bus, event_queue, state.turn_ns)
            return 0
    index = first_ready(bus, state.turn)
    if index < 0:
        index = first_ready(bus, 0)
    end_ns = grant(bus, event_queue, index)
    state.turn, state.turn_ns = (index + 1) % bus.count, end_ns + state.idle_ns
    return 0
