"""The sensor reads y = C x + noise, and writes it as big-endian doubles."""

from netquant.core.specs import Matrix, Spec
from netquant.core.types import Array, Record
from netquant.jit.kernels import kernel
from netquant.jit.records import MATRIX, STREAM, VECTOR, fill, layout
from netquant.jit.sizes import SIZE
from netquant.numerics.bit_packing import write_floats
from netquant.numerics.random_streams import normal, symmetric
from netquant.numerics.vectors import multiply

# `has_C` and `noisy` are sizes, so that a long run gets code without their branches.
SENSOR = layout(count=SIZE, has_C=SIZE, noisy=SIZE, normal="?", rng=STREAM, noise=VECTOR, y=VECTOR, C=MATRIX)


class SensorSpec(Spec):
    """This spec says what the sensor measures, and with how much noise."""

    C: Matrix | None = None  # with None, it measures the state
    noise: Matrix  # for each entry of y: the standard deviation of normal noise, or the bound on uniform noise
    normal: bool
    seed: int

    def configure(self, record: Record) -> None:
        """Fill a SENSOR record."""
        fill(record, noisy=self.noise.any(), normal=self.normal, rng=self.seed, noise=self.noise, count=len(self.noise))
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
    write_floats(sensor.y, sensor.count, payload)
