"""Who sends on each medium, and what each link can expect there."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from netquant.core.size_limits import MAX_SENDERS
from netquant.core.types import nanoseconds
from netquant.parts.media.base import Medium, Sender, background_load
from netquant.parts.stages.shared_medium import MediumShare
from netquant.readers.section import KeyProblem, suggest
from netquant.scenario.scenario import Scenario, payload_bits

_UNNUMBERED = -1
_LIKELY_BITS = 8  # until the design has chosen them
_LEAST_SPARE = 0.05


class MediumAccess(NamedTuple):
    loops: dict[str, Scenario]
    senders: dict[str, list[Sender]]  # for each medium, in the order of its ranks


def stage_name(loop: str, link: str, place: int) -> str:
    return f"{loop}.{link}.{place}".removeprefix(".")


def _background(name: str, medium: Medium) -> Iterator[Sender]:
    for place, table in enumerate(medium.background()):
        if table.id is None and medium.needs_ids:
            raise ValueError(f"media.{name}.traffic.{place}.id: it is missing; add it")
        extended = getattr(medium, "extended", False) if table.extended is None else table.extended
        frames, title = medium.frames(8 * table.size, extended), table.name or f"traffic.{place}"
        for copy in range(table.count):
            yield Sender(
                name=f"{title}-{copy + 1}" if table.count > 1 else title,
                id=_UNNUMBERED if table.id is None else table.id + copy,
                frames=frames,
                period_ns=nanoseconds(table.period),
                offset_ns=nanoseconds(table.offset),
                poisson=table.arrivals == "poisson",
                extended=extended,
            )


def _links(loop: str, scenario: Scenario, bits: int | None) -> Iterator[tuple[str, Sender]]:
    """With the name of its medium."""
    bits = bits or payload_bits(scenario.quantizer, scenario.encoder, scenario.measured, scenario.B.shape[1])
    sent = {
        "uplink": (bits or _LIKELY_BITS, scenario.run.period),
        "downlink": (scenario.input_bits, scenario.law.period or scenario.run.period),
    }
    for link, channel in scenario.channels.items():
        for place, stage in channel.accesses.items():
            if (medium := scenario.media.get(stage.name)) is None:
                fix = suggest(stage.name, scenario.media) if scenario.media else f"add a table [media.{stage.name}]"
                raise ValueError(f'{link}.{place}.name: there is no medium "{stage.name}"; {fix}')
            if stage.id is None and medium.needs_ids:
                raise ValueError(f"{link}.{place}.id: it is missing; add it, with the lowest for the most urgent")
            extended, (payload, period) = getattr(medium, "extended", False), sent[link]
            frames, number = medium.frames(channel.packet_bits(payload), extended), stage.id
            name, number = stage_name(loop, link, place), _UNNUMBERED if number is None else number
            yield stage.name, Sender(name, number, frames, nanoseconds(period), loop, extended=extended)


def _ranked(name: str, medium: Medium, links: list[Sender]) -> list[Sender]:
    """Those without an id come last, in the order in which they are written."""
    senders = [*links, *itertools.islice(_background(name, medium), MAX_SENDERS + 1)]
    if len(senders) > MAX_SENDERS:
        raise ValueError(f"media.{name}: it has more than the limit of {MAX_SENDERS} senders; remove some traffic")
    free = itertools.count(max([0, *(sender.id for sender in senders)]) + 1)
    ranked = sorted(
        (replace(own, id=next(free)) if own.id == _UNNUMBERED else own for own in senders), key=medium.priority
    )
    try:
        medium.check_senders(ranked)
    except KeyProblem as error:
        raise ValueError(f"{f'media.{name}.{error.key}'.removesuffix('.')}: {error}") from None
    return ranked


def _standings(medium: Medium, senders: list[Sender]) -> Iterator[tuple[str, MediumShare]]:
    left = 1 - background_load(senders)
    for place, sender in enumerate(senders):
        if sender.loop is not None:
            room, wait = medium.available_share(senders, place), medium.wait_ns(senders, place) / 1e9
            spare = min(max(left / room, _LEAST_SPARE), 1.0) if room > 0 else 1.0
            yield sender.name, MediumShare(medium, room, wait, len(senders) == 1, spare)


def _seated(loop: str, scenario: Scenario, standings: Mapping[str, MediumShare]) -> Scenario:
    channels = {}
    for link, channel in scenario.channels.items():
        own = {
            place: stage.with_share(standings[stage_name(loop, link, place)])
            for place, stage in channel.accesses.items()
        }
        channels[link] = replace(channel, stages=tuple(own.get(k, stage) for k, stage in enumerate(channel.stages)))
    return replace(scenario, uplink=channels["uplink"], downlink=channels["downlink"])


def assign_stations(loops: Mapping[str, Scenario], bits: Mapping[str, int] | None = None) -> MediumAccess:
    """The loops have the same media. `bits` are those of their uplinks. Raises ValueError("key: problem; fix")."""
    links = [link for loop, scenario in loops.items() for link in _links(loop, scenario, (bits or {}).get(loop))]
    if not (media := next(iter(loops.values())).media):
        return MediumAccess(dict(loops), {})
    senders = {name: _ranked(name, media[name], [own for on, own in links if on == name]) for name in media}
    standings = {own: standing for name in media for own, standing in _standings(media[name], senders[name])}
    return MediumAccess({loop: _seated(loop, scenario, standings) for loop, scenario in loops.items()}, senders)
