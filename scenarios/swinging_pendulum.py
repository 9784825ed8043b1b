"""The plant of the scenario `nonlinear-pendulum`."""

import math


class Pendulum:
    """A rod on a moving pivot. x is its angle from upright and its rate; u is the pivot's acceleration."""

    def __init__(self, context, length=1.0, damping=0.1):
        self.pull, self.damping = 9.81 / length, damping

    def derivative(self, time, x, u):
        angle, rate = x
        return [rate, self.pull * math.sin(angle) - self.damping * rate + math.cos(angle) * u[0]]
