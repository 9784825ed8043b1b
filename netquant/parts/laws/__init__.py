"""The table of control laws. base.py has the contract that each meets."""

from netquant.parts.laws.base import Law
from netquant.parts.laws.dynamic import Dynamic
from netquant.parts.laws.homogeneous import Homogeneous
from netquant.parts.laws.linear import Linear
from netquant.parts.laws.pid import Pid
from netquant.parts.laws.plugin import PluginLaw

LAWS: dict[str, type[Law]] = {
    "homogeneous": Homogeneous,
    "linear": Linear,
    "pid": Pid,
    "dynamic": Dynamic,
    "plugin": PluginLaw,
}
