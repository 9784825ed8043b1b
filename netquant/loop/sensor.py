"""The sensor: the state with noise, as big-endian doubles."""

from netquant.core.compiled import kernel
from netquant.core.packing import write_floats
from netquant.core.randomness import STREAM, normal, symmetric
from netquant.core.records import VECTOR, fill, layout
from netquant.core.specs import Matrix, Spec
from netquant.core.types import Array, Record

SENSOR = layout(noisy="?", normal="?", rng=STREAM, noise=VECTOR, reading=VECTOR)


class SensorSpec(Spec):
    noise: Matrix
    normal: bool
    seed: int

    def configure(self, record: Record) -> None:
        fill(record, noisy=self.noise.any(), normal=self.normal, rng=self.seed, noise=self.noise)


@kernel
def read(sensor: Record, plant: Record, payload: Array) -> None:
    for i in range(plant.n):
        sensor.reading[i] = plant.x[i]
        if sensor.noisy:
            sensor.reading[i] += sensor.noise[i] * (normal(sensor.rng) if sensor.normal else symmetric(sensor.rng))
    write_floats(sensor.reading, plant.n, payload)
