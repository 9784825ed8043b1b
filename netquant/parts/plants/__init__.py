"""The models that a plant can be."""

from netquant.parts.plants.base import Plant
from netquant.parts.plants.linear import LinearPlant

PLANTS: dict[str | None, type[Plant]] = {plant.tag: plant for plant in (LinearPlant,)}
