"""Plug-ins as a user would write them."""

import os
import time
from pathlib import Path

import numpy as np


class Counter:
    """Sends 1, 2, 3 ... whatever the state."""

    def __init__(self, context):
        self.count = 0

    def encode(self, x):
        self.count += 1
        return self.count

    def decode(self, index):
        return [index, 0, 0]


class Echo:
    def __init__(self, context):
        pass

    def control(self, time, value):
        return value[0]


class Gain:
    def __init__(self, context):
        self.K = context.K

    def control(self, time, value):
        return self.K @ value


class Flaky:
    def __init__(self, context, delay):
        self.rng, self.delay = context.rng, delay

    def forward(self, time, payload):
        return None if self.rng.random() < 0.2 else (self.delay * self.rng.random(), payload)


class Push:
    def value(self, time, x):
        return 1.0


class Drag:
    def __init__(self, context):
        pass

    def value(self, time, x):
        return 0.1 * np.sin(time) - 0.05 * x[2]


class Stage:
    """Passes packets on until `at`, and then does what it is told."""

    def __init__(self, context, action, at=0.0):
        self.action, self.at = action, at

    def forward(self, now, payload):
        if now >= self.at:
            if self.action == "raise":
                raise KeyError("the user's own mistake")
            if self.action == "hang":
                time.sleep(1000)
            if self.action == "exit":
                os._exit(7)
            if self.action == "go back in time":
                return -1.0, payload
            if self.action == "mark":
                Path("running").touch()
                self.at = np.inf
        return 0.0, payload


class Pendulum:
    def __init__(self, context, pull=9.81):
        self.pull = pull

    def derivative(self, time, x, u):
        return [x[1], self.pull * np.sin(x[0]) + u[0]]


class Proportional:
    def __init__(self, context, gain):
        self.reference, self.gain = context.reference, gain

    def control(self, time, value):
        return self.gain * (self.reference(time) - value)


class StateFeedback:
    def __init__(self, context):
        self.K = context.K

    def control(self, time, value):
        return self.K @ value


class OnTheSphere(StateFeedback):
    takes_direction = True


class TwoBytes:
    """Sends two states, each in steps of 1/64."""

    def encode(self, x):
        first, second = np.clip(np.round(64 * x) + 128, 0, 255).astype(int)
        return 256 * int(first) + int(second)

    def decode(self, index):
        return (np.array(divmod(index, 256)) - 128) / 64


class Wind:
    def value(self, time, x):
        return 0.2


class Moved:
    """A trigger that sends when the first entry has moved."""

    def __init__(self, by=0.02):
        self.by = by

    def send(self, time, x, last):
        return abs(x[0] - last[0]) > self.by
