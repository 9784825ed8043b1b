"""A jump of the state. It adds nothing to x', so a scenario keeps its kicks apart from its other disturbances."""

import numpy as np

from netquant.core.types import Array
from netquant.parts.disturbances.base import TimedDisturbance


class Kick(TimedDisturbance):
    """A jump of x by `matrix` times `amplitude`, at `start`."""

    @property
    def jump(self) -> Array:
        """What it adds to x. The scenario's checks have filled in the matrix and the amplitude."""
        assert self.matrix is not None and self.amplitude is not None
        return np.asarray(self.matrix @ self.amplitude)
