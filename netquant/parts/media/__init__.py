"""The media that links and other traffic share."""

from netquant.parts.media.base import Medium
from netquant.parts.media.can import CanBus
from netquant.parts.media.ieee802154 import CsmaRadio
from netquant.parts.media.lora import LoraChannel
from netquant.parts.media.round_robin import RoundRobin
from netquant.parts.media.tdma import Tdma

MEDIA: dict[str, type[Medium]] = {
    "can": CanBus,
    "tdma": Tdma,
    "round-robin": RoundRobin,
    "ieee802154": CsmaRadio,
    "lora": LoraChannel,
}
