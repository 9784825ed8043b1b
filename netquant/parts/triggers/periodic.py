"""Periodic sending, which needs no method: the encoder's heartbeat is then due at every sample."""

from netquant.parts.triggers.base import Trigger


class Periodic(Trigger):
    """Sends every sample."""

    is_periodic = True
