"""The models that a plant can be."""

from netquant.parts.plants.base import Plant
from netquant.parts.plants.linear import LinearPlant
from netquant.parts.plants.nonlinear import NonlinearPlant

PLANTS: dict[str | None, type[Plant]] = {plant.tag: plant for plant in (LinearPlant, NonlinearPlant)}
