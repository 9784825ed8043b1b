"""How the launcher tells which node has failed."""

from collections.abc import Mapping
from typing import NamedTuple

from netquant.engines.processes.members import Member, name_of
from netquant.events.edges import MEDIUM, ROLES, edge_into

_BUILD_SECONDS = 300.0  # a first run compiles
_LAST_WORDS_SECONDS = 0.3
_AFTER_SILENCE = 0.6  # so that a frozen node is blamed rather than its neighbour

Fault = tuple[Member, str]


class Patience(NamedTuple):
    to_join: float
    for_silence: float
    idle: float  # for how long the real clock leaves a ring still; 0 for the virtual one


def _death(member: Member, now: float) -> str | None:
    status = None if member.process is None else member.process.poll()
    if status is None:
        return None
    if member.exited_at is None:
        member.exited_at = now
    if now - member.exited_at < _LAST_WORDS_SECONDS:
        return None
    return f"was ended by signal {-status}" if status < 0 else f"exited with status {status}"


def _broken(members: Mapping[str, Member]) -> Fault | None:
    """A connection since whose breaking its sender has stood still, or its receiver gets only ticks out of turn."""
    for member in members.values():
        for name, passed in member.broken.items():
            if name in members and not members[name].finished and (passed == member.passed or members[name].rejected):
                return member, f"lost its connection to the {members[name].title}, and a tick with it; run it again"
    return None


def _stuck(member: Member, before: Member, step: int) -> Fault:
    if member.rejected:
        return member, f"is waiting at step {step} for a valid message from the {before.title}: {member.why}"
    return member, (
        f"is stuck at step {step}, or the {before.title}'s message did not reach it; "
        "if a plug-in is only slow, raise run.timeout"
    )


def _stall_in_a_ring(member: Member, members: Mapping[str, Member], real: bool) -> Fault | None:
    """In a ring that stands still, one node holds a step that it has not passed on."""
    before = members[name_of(member.loop, edge_into(member.role).source)]
    has_work = (real or member.passed <= before.passed) if member.leads else member.passed < before.passed
    over = members[name_of(member.loop, ROLES[0])].finished
    return _stuck(member, before, member.passed) if has_work and not over else None


def _stall_at_the_medium(medium: Member, members: Mapping[str, Member]) -> Fault:
    if medium.awaits is None or medium.awaits[0] not in members:
        return medium, "is stuck; if a plug-in stage is only slow, raise run.timeout"
    awaited, step = members[medium.awaits[0]], medium.awaits[1]
    if medium.rejected:
        return _stuck(medium, awaited, step)
    if awaited.role == "controller":
        return _stuck(awaited, medium, step)
    plant = members[name_of(awaited.loop, ROLES[0])]
    return _stuck(plant, medium, step) if plant.passed <= step else _stuck(awaited, plant, step)


def _stall(members: Mapping[str, Member], now: float, patience: Patience) -> Fault | None:
    limit, medium = patience.for_silence + patience.idle + _AFTER_SILENCE, members.get(MEDIUM)
    still = [member for member in members.values() if not member.finished and now - member.moved_at > limit]
    if medium is not None and not medium.finished and not patience.idle:
        return _stall_at_the_medium(medium, members) if any(member is medium for member in still) else None
    stalls = (_stall_in_a_ring(member, members, patience.idle > 0) for member in still if member is not medium)
    found = next(filter(None, stalls), None)
    # Under the real clock, a controller that stands still with the medium has been left without ticks.
    if found and found[0].role == "controller" and medium is not None and any(member is medium for member in still):
        return _stall_at_the_medium(medium, members)
    return found


def find_fault(members: Mapping[str, Member], now: float, phase: str, patience: Patience) -> Fault | None:
    for member in (member for member in members.values() if not member.finished):
        if death := _death(member, now):
            return member, death
        if phase == "joining" and member.identity is None and now > patience.to_join:
            hint = "" if member.process else "; start `netquant node` first, or raise --wait"
            return member, f"did not start within {patience.to_join:g} s{hint}"
        if phase != "joining" and now - member.heard_at > patience.for_silence:
            return member, f"has been silent for {patience.for_silence:g} s: it is frozen, dead or cut off"
        if phase == "building" and not member.ready and now - member.moved_at > _BUILD_SECONDS + patience.to_join:
            return member, f"was not ready within {_BUILD_SECONDS:g} s"
        if phase == "stopping" and now - member.moved_at > patience.for_silence:
            return member, "did not stop when asked"
    stall = _stall(members, now, patience) if phase == "running" else None
    return stall and (_broken(members) or stall)
