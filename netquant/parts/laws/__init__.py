"""Control laws."""

from collections.abc import Collection

from netquant.parts.laws.base import Law
from netquant.parts.laws.homogeneous import Homogeneous
from netquant.parts.laws.linear import Linear
from netquant.parts.laws.plugin import PluginLaw
from netquant.parts.quantizers.base import Quantizer, StateQuantizer

LAWS: dict[str, type[Law]] = {"homogeneous": Homogeneous, "linear": Linear, "plugin": PluginLaw}


def implied_law(quantizer: Quantizer, keys: Collection[str]) -> str:
    """The law for a controller that has these keys and names no law whose gains are designed."""
    if not isinstance(quantizer, StateQuantizer) or {"P", "mu", "settling_time"} & set(keys):
        return "homogeneous"
    return "homogeneous" if quantizer.provable and not {"K", "Q", "R"} & set(keys) else "linear"
