"""The sensor: the state or the outputs, with noise, as big-endian doubles."""

from netquant.core.specs import Matrix, Spec
from netquant.core.types import Array, Record
from netquant.jit.kernels import kernel
from netquant.jit.records import MATRIX, STREAM, VECTOR, fill, layout
from netquant.jit.sizes import SIZE
from netquant.numerics.bit_packing import write_floats
from netquant.numerics.random_streams import normal, symmetric
from netquant.numerics.vectors import multiply

SENSOR = layout(count=SIZE, mixes=SIZE, noisy=SIZE, normal="?", rng=STREAM, noise=VECTOR, reading=VECTOR, C=MATRIX)


class SensorSpec(Spec):
    C: Matrix | None = None  # None measures the state
    noise: Matrix
    normal: bool
    seed: int

    def configure(self, record: Record) -> None:
        fill(record, noisy=self.noise.any(), normal=self.normal, rng=self.seed, noise=self.noise, count=len(self.noise))
        if self.C is not None:
            fill(record, mixes=True, C=self.C)


@kernel
def read(sensor: Record, plant: Record, payload: Array) -> None:
    if sensor.mixes:
        multiply(sensor.C, plant.x, sensor.count, plant.n, sensor.reading)
    for i in range(sensor.count):
        value = sensor.reading[i] if sensor.mixes else plant.x[i]
        if sensor.noisy:
            value += sensor.noise[i] * (normal(sensor.rng) if sensor.normal else symmetric(sensor.rng))
        sensor.reading[i] = value
    write_floats(sensor.reading, sensor.count, payload)
