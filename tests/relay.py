"""A TCP relay on loopback that can be cut."""

import socket
import threading
from contextlib import suppress


class Relay:
    def __init__(self, target):
        self.forwarded = bytearray()  # towards the target
        self.swallowing = False  # what comes is then lost on the way
        self._port, self._ends, self._threads = int(target.rpartition(":")[2]), [], []
        self._server = socket.create_server(("127.0.0.1", 0))
        self.address = f"tcp://127.0.0.1:{self._server.getsockname()[1]}"
        threading.Thread(target=self._serve, daemon=True).start()

    def _pump(self, source, sink, log):
        with suppress(OSError):
            while data := source.recv(65536):
                if not self.swallowing:
                    log += data
                    sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def _serve(self):
        with suppress(OSError):
            while near := self._server.accept()[0]:
                try:
                    far = socket.create_connection(("127.0.0.1", self._port))
                except OSError:
                    near.close()
                    continue
                self._ends += [near, far]
                for source, sink, log in ((near, far, self.forwarded), (far, near, bytearray())):
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._threads.append(threading.Thread(target=self._pump, args=(source, sink, log), daemon=True))
                    self._threads[-1].start()

    def cut(self):
        """Break the connections that there are. New ones go through."""
        ends, self._ends = self._ends, []
        for end in ends:
            with end, suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        self.swallowing = False

    def close(self):
        with self._server, suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)
        self.cut()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for thread in self._threads:
            thread.join(0.5)
        self.close()
