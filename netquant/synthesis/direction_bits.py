"""How many bits a direction takes, so that gains exist which tolerate its error delta."""

from netquant.core.errors import DesignError
from netquant.parts.quantizers.base import Codebook, Quantizer
from netquant.synthesis.certificate import largest_delta
from netquant.synthesis.homogenize import Chains

_DEFAULT_DELTA_SHARE = 0.3  # A quantizer finer than this share of the largest tolerable delta saves little input.


def default_delta(chains: Chains) -> float:
    """Return the delta to design for when the scenario gives neither bits nor a delta."""
    return _DEFAULT_DELTA_SHARE * largest_delta(chains)


def fewest_bits(quantizer: Quantizer, chains: Chains) -> int | None:
    """Return the fewest bits for which any gains can be certified, or None if no number will do."""
    largest = largest_delta(chains)
    return quantizer.least_bits(len(chains.levels), lambda delta: delta < largest)


def choose_codebook(
    quantizer: Quantizer, given_delta: float | None, chains: Chains, designing: bool
) -> tuple[int, Codebook]:
    """Return the bits and the codebook that meet quantizer.bits and controller.delta, or raise DesignError.

    When `designing`, also refuse a codebook that is too coarse for any gains.
    """
    bits, largest, n = quantizer.bits, largest_delta(chains), len(chains.levels)
    if given_delta is not None and given_delta >= largest:
        raise DesignError(
            f"controller.delta: no gains tolerate {given_delta:g} on this plant; keep it below {largest:.3g}"
        )
    if bits is None or given_delta is not None:
        target = given_delta or default_delta(chains)
        needed = quantizer.least_bits(n, lambda delta: delta <= target)
        if needed is None:
            raise DesignError(f"controller.delta: no quantizer is as fine as {target:g}; raise it")
        bits = bits or needed
        if bits < needed:
            raise DesignError(
                f"quantizer.bits: {bits} bits are too few for controller.delta = {target:g}; use {needed}"
            )
    codebook = quantizer.codebook(n, bits)
    if codebook is None or (designing and codebook.delta >= largest):
        raise DesignError(
            f"quantizer.bits: {bits} is too few bits for a {quantizer.kind} quantizer on this plant; use at least "
            f'{fewest_bits(quantizer, chains)}, or quantizer.kind = "sign"'
        )
    return bits, codebook
