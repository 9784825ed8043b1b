"""The kinds of trigger, by their names in `encoder.send`."""

from netquant.parts.triggers.base import Trigger
from netquant.parts.triggers.delta import Delta
from netquant.parts.triggers.dynamic import DynamicTrigger
from netquant.parts.triggers.model_based import ModelBased
from netquant.parts.triggers.on_change import OnChange
from netquant.parts.triggers.periodic import Periodic
from netquant.parts.triggers.plugin import PluginTrigger
from netquant.parts.triggers.relative import Relative

TRIGGERS: dict[str, type[Trigger]] = {
    "periodic": Periodic,
    "on-change": OnChange,
    "delta": Delta,
    "relative": Relative,
    "dynamic": DynamicTrigger,
    "model": ModelBased,
    "plugin": PluginTrigger,
}
