"""The table of quantizers. A new kind is one file in this folder and one line in the table; see base.py."""

from collections.abc import Collection, Mapping
from typing import Any

from netquant.core.specs import Spec
from netquant.parts.kinds import tagged
from netquant.parts.quantizers.base import Codebook, Quantizer
from netquant.parts.quantizers.covering import Covering
from netquant.parts.quantizers.direction import DirectionCode
from netquant.parts.quantizers.exact import Exact
from netquant.parts.quantizers.logarithmic import Logarithmic
from netquant.parts.quantizers.plugin import PluginQuantizer
from netquant.parts.quantizers.polar import Polar
from netquant.parts.quantizers.sign import Sign
from netquant.parts.quantizers.spherical import Spherical
from netquant.parts.quantizers.uniform import Uniform
from netquant.parts.quantizers.zoom import Zoom

# The first is the default.
QUANTIZERS: dict[str, type[Quantizer]] = {
    "spherical": Spherical,
    "covering": Covering,
    "sign": Sign,
    "polar": Polar,
    "uniform": Uniform,
    "logarithmic": Logarithmic,
    "zoom": Zoom,
    "none": Exact,
    "plugin": PluginQuantizer,
}


def implied_kind(keys: Collection[str], innovation: bool, has_reference: bool) -> str:
    """Return the kind that a table with these keys means, when it names none and the state must be sent."""
    if innovation or "magnitude_bits" in keys or "shortest" in keys:
        return "polar"
    if "density" in keys:
        return "logarithmic"
    if "bits" in keys or "range" in keys:
        return "uniform" if has_reference else "logarithmic"
    return "none"


def saved_quantizer(design: Mapping[str, Any]) -> Quantizer:
    """Return the quantizer of a saved design, whose keys were checked when it was made."""
    settings = design["settings"]["quantizer"]
    return QUANTIZERS[settings["kind"]].model_construct(**settings)


def read_code(table: Mapping[str, Any], *other_codes: type[Spec]) -> Spec:
    """Return the code that a table from the wire stands for."""
    spec = tagged(QUANTIZERS.values(), table, *other_codes)
    if isinstance(spec, Codebook):  # A direction code has its codebook's tag and fields among its own.
        return DirectionCode.from_wire({**table, "codebook": spec})
    return spec
