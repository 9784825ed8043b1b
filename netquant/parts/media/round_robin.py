"""Round robin: one frame a turn, in order of id, with an optional idle time after every turn, used or not."""

from collections.abc import Sequence

from netquant.core.types import Record, nanoseconds
from netquant.events.event_queue import DECIDING_RANK, EVENT_QUEUE
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import layout, locate, record_at
from netquant.parts.media.base import Medium, Sender, background_load
from netquant.parts.media.shared_bus import BUS, configure_bus, first_ready, grant
from netquant.parts.media.transmission import AIR, set_off
from netquant.parts.stages.rate import Rate
from netquant.readers.values import Seconds

_STATE = layout(bus=BUS, air="i8", idle_ns="i8", turn="i8", turn_ns="i8", used="?")


class RoundRobin(Medium, Rate):
    """Senders take turns, one frame each."""

    idle: Seconds = 0.0

    @property
    def is_steady(self) -> bool:
        return not self.idle

    def available_share(self, senders: Sequence[Sender], place: int) -> float:
        own, idle = senders[place].packet_ns, len(senders) * nanoseconds(self.idle)
        others = sum(sender.packet_ns for sender in senders if sender.loop is None)
        return max(own / (own + others + idle), (1 - background_load(senders)) * own / (own + idle))

    def wait_ns(self, senders: Sequence[Sender], place: int) -> float:
        return sum(own.packet_ns + nanoseconds(self.idle) for own in senders) - senders[place].packet_ns

    def build_access_control(self, arena: Arena, senders: Sequence[Sender], stations: Sequence[Record]) -> None:
        state = arena.record(_STATE, air=stations[0]["air"], idle_ns=nanoseconds(self.idle))
        configure_bus(arena, state["bus"], locate(state, "bus"), stations, arena.handler(_offer_turn, state))


@method(_STATE, EVENT_QUEUE)
def _offer_turn(state: Record, event_queue: Record, _event: int) -> int:
    """`turn` begins at `turn_ns`. Those that passed while nobody was ready are counted off here."""
    bus, now_ns = state.bus, state.bus.timer.time
    if state.used:
        state.used, state.turn_ns = False, record_at(state.air, AIR).tally.busy_until + state.idle_ns
    if state.idle_ns:
        passed = max(-((state.turn_ns - now_ns) // state.idle_ns), 0)
        state.turn, state.turn_ns = (state.turn + passed) % bus.count, state.turn_ns + passed * state.idle_ns
        if state.turn_ns == now_ns and first_ready(bus, state.turn) != state.turn:
            state.turn, state.turn_ns = (state.turn + 1) % bus.count, now_ns + state.idle_ns
        if state.turn_ns > now_ns:
            set_off(event_queue, bus.timer, state.turn_ns, DECIDING_RANK, 0)
            return 0
    place = first_ready(bus, state.turn)
    place = place if place >= 0 else first_ready(bus, 0)
    state.turn, state.used = (place + 1) % bus.count, True
    grant(bus, event_queue, place)
    return 0
