"""The sensor: the state or the outputs, with noise, as big-endian doubles."""

from netquant.core.compiled import kernel
from netquant.core.packing import write_floats
from netquant.core.randomness import STREAM, normal, symmetric
from netquant.core.records import MATRIX, VECTOR, fill, layout
from netquant.core.sizes import SIZE
from netquant.core.specs import Matrix, Spec
from netquant.core.types import Array, Record
from netquant.core.vectors import multiply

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
