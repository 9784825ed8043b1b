"""The sensor reads y = Cx + Du + bias + noise, rounds that to its resolution, and writes it as big-endian doubles.

u is the input that acted just before the sample.
"""

import numpy as np

from netquant.core.specs import Matrix, Spec
from netquant.core.types import Array, Record
from netquant.jit.kernels import kernel
from netquant.jit.records import MATRIX, STREAM, VECTOR, fill, layout
from netquant.jit.sizes import SIZE
from netquant.numerics.bit_packing import write_floats
from netquant.numerics.random_streams import normal, symmetric
from netquant.numerics.vectors import multiply

SENSOR = layout(
    count=SIZE,
    has_C=SIZE,  # This and the next two are sizes, so that a long run gets code without their branches.
    noisy=SIZE,
    has_more=SIZE,  # whether it has feedthrough, a bias or a resolution
    normal="?",
    rng=STREAM,
    noise=VECTOR,
    y=VECTOR,
    C=MATRIX,
    bias=VECTOR,
    resolution=VECTOR,
    D=MATRIX,
)


class SensorSpec(Spec):
    """This spec says what the sensor measures, and with what errors."""

    C: Matrix | None = None  # with None, it measures the state
    noise: Matrix  # for each entry of y: the standard deviation of normal noise, or the bound on uniform noise
    normal: bool
    seed: int
    D: Matrix | None = None
    bias: Matrix | None = None
    resolution: Matrix | None = None  # an entry of y whose resolution is 0 is not rounded

    @property
    def extras(self) -> dict[str, Array]:
        """Those of D, the bias and the resolution that it has."""
        extras = {"D": self.D, "bias": self.bias, "resolution": self.resolution}
        return {name: value for name, value in extras.items() if value is not None}

    def configure(self, record: Record) -> None:
        """Fill a SENSOR record."""
        fill(record, noisy=self.noise.any(), normal=self.normal, rng=self.seed, noise=self.noise, count=len(self.noise))
        fill(record, has_more=bool(self.extras), **self.extras)
        if self.C is not None:
            fill(record, has_C=True, C=self.C)


@kernel
def measure(sensor: Record, plant: Record, payload: Array) -> None:
    """Write a reading of the plant's present state to `payload`."""
    if sensor.has_C:
        multiply(sensor.C, plant.x, sensor.count, plant.n, sensor.y)
    for i in range(sensor.count):
        value = sensor.y[i] if sensor.has_C else plant.x[i]
        if sensor.noisy:
            value += sensor.noise[i] * (normal(sensor.rng) if sensor.normal else symmetric(sensor.rng))
        sensor.y[i] = value
    if sensor.has_more:
        for i in range(sensor.count):
            value, resolution = sensor.y[i] + sensor.bias[i], sensor.resolution[i]
            for j in range(plant.m):
                value += sensor.D[i, j] * plant.u[j]
            sensor.y[i] = np.rint(value / resolution) * resolution if resolution > 0.0 else value
    write_floats(sensor.y, sensor.count, payload)
