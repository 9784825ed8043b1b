"""How many bits a direction takes."""

from netquant.core.errors import DesignError
from netquant.parts.quantizers.base import Codebook, Quantizer
from netquant.synthesis.certificate import largest_delta
from netquant.synthesis.homogenize import Chains

_DEFAULT_DELTA_SHARE = 0.3  # of the largest; a finer quantizer saves little input


def default_delta(chains: Chains) -> float:
    return _DEFAULT_DELTA_SHARE * largest_delta(chains)


def fewest_bits(quantizer: Quantizer, chains: Chains) -> int | None:
    """The fewest for which any gains can be certified."""
    largest = largest_delta(chains)
    return quantizer.least_bits(len(chains.levels), lambda delta: delta < largest)


def choose_codebook(
    quantizer: Quantizer, wanted: float | None, chains: Chains, designing: bool
) -> tuple[int, Codebook]:
    """`wanted` is controller.delta."""
    bits, largest, n = quantizer.bits, largest_delta(chains), len(chains.levels)
    if wanted is not None and wanted >= largest:
        raise DesignError(f"controller.delta: no gains tolerate {wanted:g} on this plant; keep it below {largest:.3g}")
    aim = wanted or default_delta(chains)
    needed = quantizer.least_bits(n, lambda delta: delta <= aim) if bits is None or wanted else bits
    if needed is None:
        raise DesignError(f"controller.delta: no quantizer is as fine as {aim:g}; raise it")
    bits = bits or needed
    if bits < needed:
        raise DesignError(f"quantizer.bits: {bits} bits are too few for controller.delta = {aim:g}; use {needed}")
    book = quantizer.codebook(n, bits)
    if book is None or (designing and book.delta >= largest):
        raise DesignError(
            f"quantizer.bits: {bits} is too few bits for a {quantizer.kind} quantizer on this plant; use at least "
            f'{fewest_bits(quantizer, chains)}, or quantizer.kind = "sign"'
        )
    return bits, book
