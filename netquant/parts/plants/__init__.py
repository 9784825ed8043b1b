"""The kinds of plant. A scenario does not name its plant's kind: the kind follows from the keys that it gives."""

from netquant.parts.plants.base import Plant
from netquant.parts.plants.linear import LinearPlant
from netquant.parts.plants.nonlinear import NonlinearPlant

# The first kind whose `selecting_key` is given is chosen. The last has none, and takes all other plants.
PLANTS: dict[str, type[Plant]] = {"nonlinear": NonlinearPlant, "linear": LinearPlant}
