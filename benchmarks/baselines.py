"""What users would write without netquant: the textbook loop, and a bare ZeroMQ ring."""

import subprocess
import sys
import time

import zmq

PERIOD = 1e-3


def textbook_loop(steps=3000, logarithm=False):
    """Steps a second of the paper's example in python-control, with expm and brentq.

    The root is that of the definition, |d(-s) x| - 1. That of its logarithm takes fewer evaluations.
    """
    import control
    import numpy as np
    from scipy.linalg import expm, sqrtm
    from scipy.optimize import brentq

    A, B = np.array([[0, 2, 3], [0, 0, 4], [0, 0, 0]]), np.array([[0], [0], [1.5]])
    P = np.array([[0.0053, 0.0037, 0.0185], [0.0037, 0.0212, 0.0381], [0.0185, 0.0381, 0.2522]])
    K = np.array([[-0.1327, -0.4089, -1.7270]])
    # expm is about twice as fast when its argument is not exactly triangular, so the baseline gets that form.
    G = np.array([[3, -0.75, 0], [0, 2, 0], [0, 0, 1]]) + 1e-17
    step = expm(np.block([[A, B], [np.zeros((1, 4))]]) * PERIOD)[:3]
    root, width = sqrtm(P).real, np.pi / 11
    gain = K @ np.linalg.inv(root)

    def update(t, x, _u, _parameters):
        def excess(s):
            y = expm(-s * G) @ x
            return np.log(y @ P @ y) if logarithm else np.sqrt(y @ P @ y) - 1

        z = root @ expm(-brentq(excess, -20, 20) * G) @ x
        angles = np.array([np.arctan2(np.hypot(z[1], z[2]), z[0]), np.arctan2(z[2], z[1]) % (2 * np.pi)])
        a, b = (np.floor(angles / width) + 0.5) * width
        u = gain @ [np.cos(a), np.sin(a) * np.cos(b), np.sin(a) * np.sin(b)]
        return step @ np.append(x, u + 0.2 * np.sin(t))

    system = control.nlsys(update, None, states=3, inputs=0, dt=PERIOD)
    started = time.perf_counter()
    response = control.input_output_response(system, np.arange(steps) * PERIOD, 0, [2, 1, 1])
    seconds = time.perf_counter() - started
    assert np.allclose(response.states[:, 1000], [2.170, -0.607, -0.604], atol=5e-3)
    return steps / seconds


def _inbox(context):
    socket = context.socket(zmq.PULL)
    return socket, socket.bind_to_random_port("tcp://127.0.0.1")


def _outbox(context, port):
    socket = context.socket(zmq.PUSH)
    socket.connect(f"tcp://127.0.0.1:{port}")
    return socket


def _echo(next_port):
    context = zmq.Context()
    (inbox, port), outbox = _inbox(context), _outbox(context, next_port)
    print(port, flush=True)
    while message := inbox.recv():
        outbox.send(message)
    outbox.send(b"")
    context.destroy(linger=1000)


def bare_ring(steps, period=None):
    """Three processes that only echo. Steps a second; or, paced by a period, the share of late returns."""
    context, children = zmq.Context(), []
    inbox, port = _inbox(context)
    for _ in range(2):
        children.append(subprocess.Popen([sys.executable, __file__, str(port)], stdout=subprocess.PIPE))
        port = int(children[-1].stdout.readline())
    outbox, message, missed = _outbox(context, port), bytes(24), 0
    outbox.send(message)
    inbox.recv()
    started = time.perf_counter()
    for step in range(steps):
        if period:
            time.sleep(max(0.0, started + step * period - time.perf_counter()))
        outbox.send(message)
        inbox.recv()
        if period:
            missed += time.perf_counter() > started + (step + 1) * period
    seconds = time.perf_counter() - started
    outbox.send(b"")
    for child in children:
        child.communicate()
    context.destroy(linger=0)
    return missed / steps if period else steps / seconds


if __name__ == "__main__":
    _echo(int(sys.argv[1]))
