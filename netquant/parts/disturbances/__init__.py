"""The kinds of disturbance, by their names in `plant.disturbance.kind`."""

from netquant.parts.disturbances.base import Disturbance
from netquant.parts.disturbances.constant import Constant
from netquant.parts.disturbances.kick import Kick
from netquant.parts.disturbances.noise import Noise
from netquant.parts.disturbances.plugin import PluginDisturbance
from netquant.parts.disturbances.pulse import Pulse
from netquant.parts.disturbances.sine import Sine
from netquant.parts.disturbances.step import Step
from netquant.parts.disturbances.vanishing import Vanishing

DISTURBANCES: dict[str, type[Disturbance]] = {
    "sine": Sine,
    "constant": Constant,
    "step": Step,
    "pulse": Pulse,
    "kick": Kick,
    "noise": Noise,
    "vanishing": Vanishing,
    "plugin": PluginDisturbance,
}
