"""Sending on change, which needs no method: the encoder compares each index with the last that it sent."""

from netquant.parts.triggers.base import Trigger


class OnChange(Trigger):
    """Sends when the quantizer's index changes."""
