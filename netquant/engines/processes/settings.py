"""Where the processes of a run live, and the rule on which addresses may be used."""

import ipaddress
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from netquant.core.errors import InputError
from netquant.events.edges import ROLES

LAUNCHER = "launcher"
LOOPBACK = "tcp://127.0.0.1:*"
_ADDRESS = re.compile(r"(?:tcp://)?(\[[0-9a-fA-F:.]+\]|[\w.\-]+|\*)(?::(\*|\d{1,5}))?", re.ASCII)


def split_address(address: str) -> tuple[str, str]:
    """The host, and the port or "*"."""
    match = _ADDRESS.fullmatch(address)
    if not match or (match[2] not in (None, "*") and int(match[2]) > 65535):
        raise InputError(f'"{address:.80}" is not an address; write it like tcp://127.0.0.1:5555')
    return "127.0.0.1" if match[1] == "localhost" else match[1], match[2] or "*"


def is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(split_address(address)[0].strip("[]")).is_loopback
    except ValueError:
        return False


def is_wildcard(address: str) -> bool:
    return split_address(address)[0] in ("*", "0.0.0.0", "[::]")


@dataclass(frozen=True)
class Security:
    keys: Path | None = None
    insecure: bool = False

    def permit(self, address: str) -> str:
        """The address in full, if it may be used."""
        host, port = split_address(address)
        if not (is_loopback(address) or self.keys or self.insecure):
            raise InputError(
                f"{address} is not a loopback address, so it needs --keys (make them with `netquant keys DIR`), "
                "or --insecure to let anyone who can reach it in"
            )
        return f"tcp://{host}:{port}"


@dataclass(frozen=True)
class Launch:
    listen: str = LOOPBACK
    external: tuple[str, ...] = ()  # the roles that are started by hand, each of all loops or as LOOP.ROLE
    security: Security = Security()
    wait: float = 6.0  # seconds for every role to say hello

    def check(self, loops: Collection[str] = ("",)) -> None:
        self.security.permit(self.listen)
        for role in (role for role in self.external if role.rpartition(".")[2] not in ROLES):
            raise InputError(f'--external: "{role}" is not a role; choose from {", ".join(ROLES)}')
        for loop in {role.rpartition(".")[0] for role in self.external} - {"", *loops}:
            raise InputError(f'--external: the scenario has no loop "{loop}"')
        if self.external and split_address(self.listen)[1] == "*":
            raise InputError("--external needs a port for the nodes to join: add --listen tcp://127.0.0.1:5555")
        if is_wildcard(self.listen):
            raise InputError(f"--listen {self.listen}: name one address of this host, which the nodes can reach")
