"""Check the [encoder] table against the quantizer, and choose the trigger.

Bad input raises ValueError("key: problem; fix").
"""

from netquant.parts.quantizers.base import Quantizer
from netquant.parts.triggers import TRIGGERS
from netquant.parts.triggers.base import Trigger
from netquant.scenario.kind_tables import make_kind
from netquant.scenario.schema import EncoderTable


def choose_trigger(encoder: EncoderTable, quantizer: Quantizer) -> Trigger:
    """Return the trigger that `encoder.send` names."""
    trigger, send = make_kind(encoder, TRIGGERS, encoder.send), f'encoder.send = "{encoder.send}"'
    if trigger.is_plugin and encoder.class_path is None:
        raise ValueError('encoder.class: it is missing; name your class like "my_module:MyClass"')
    if not trigger.is_plugin and encoder.class_path is not None:
        raise ValueError('encoder.class: it needs send = "plugin"')
    if encoder.refresh is not None and encoder.refresh < encoder.min_gap:
        raise ValueError(f"encoder.refresh: it is shorter than encoder.min_gap = {encoder.min_gap:g}; lengthen it")
    needs_all_values = {
        "encoder.innovation": encoder.innovation,
        send: not trigger.is_periodic,
        "a plug-in quantizer": quantizer.is_plugin,
    }
    for feature, is_used in needs_all_values.items():
        if is_used and encoder.schedule != "all":
            raise ValueError(f"encoder.schedule: {feature} needs all the values at each sample; remove one of the two")
    if encoder.innovation and not (quantizer.sends_state and quantizer.is_static):
        raise ValueError(
            f'encoder.innovation: the "{quantizer.kind}" quantizer cannot send a difference; '
            'use quantizer.kind = "polar"'
        )
    if encoder.innovation and not trigger.is_periodic:
        raise ValueError(f"encoder.innovation: both ends must take in every sample; remove {send}")
    return trigger
