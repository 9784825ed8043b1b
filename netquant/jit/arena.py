"""Where the parts of one run are made. Kernels reach them by address, so it must outlive the run."""

import ctypes
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from netquant.core.errors import RunError
from netquant.core.plugins import Context, construct, describe_failure
from netquant.core.specs import PluginSpec
from netquant.core.types import NS, Array, Layout, Record
from netquant.jit.kernels import SIGNATURE, Method
from netquant.jit.records import Handler, fill, locate
from netquant.jit.snapshots import Snapshot
from netquant.jit.specialising import specialise


class Arena:
    def __init__(self, classes: Mapping[str, type] | None = None) -> None:
        """A spec can only name one of `classes`, so a spec from a socket imports nothing."""
        self._classes = classes or {}
        self._kept: list[Any] = []
        self._arrays: list[Array] = []
        self._methods: dict[int, Method] = {}
        self._failure: list[tuple[str, BaseException]] = []
        self.stop_flag = np.zeros(1, np.int64)  # set once a plug-in has failed

    def record(self, layout: Layout, /, **values: Any) -> Record:
        record = np.zeros(1, layout)[0]
        fill(record, **values)
        self._arrays.append(record.base)
        return record

    def keep(self, array: Array) -> int:
        """The address of an array's items, in C order."""
        self._arrays.append(np.ascontiguousarray(array))
        return int(self._arrays[-1].ctypes.data)

    def reserve(self, room: Array, filled: int = 0) -> int:
        """As `keep`, for room in which kernels read only what they wrote, and the first `filled` items."""
        self._arrays.append(room[:filled])
        return int(room.ctypes.data)

    def handler(self, method: Method, state: Record) -> Handler:
        self._methods[method.address] = method
        return Handler(method.address, locate(state))

    def prepare_for(self, steps: int) -> None:
        """Once all is built. Nothing more may be built afterwards."""
        specialise(self._arrays, self._methods, steps)

    def snapshot(self) -> Snapshot:
        return Snapshot(self._arrays)

    def call(self, handler: Handler, port: Record, argument: int) -> int:
        return int(SIGNATURE(handler.function)(handler.state, locate(port), argument))

    def create(self, plugin: PluginSpec, bits: int | None, reference: Callable[[float], Array] | None = None) -> Any:
        path = plugin.path
        if path not in self._classes:
            raise RunError(f"the scenario uses the plug-in {path}; start this node with --plugin {path}")
        K, P = (None if gain is None else np.array(gain) for gain in (plugin.K, plugin.P))
        context = Context(np.random.default_rng(plugin.seed), plugin.period_ns / NS, bits, K, P, reference)
        try:
            return construct(self._classes[path], context, plugin.options)
        except Exception as error:
            raise RunError(describe_failure(path, error)) from error

    def callback(self, plugin: PluginSpec, function: Callable[[int], int]) -> Handler:
        """A Python function in place of a method. Once one has failed, they all answer 0."""
        failure, stop_flag = self._failure, self.stop_flag

        def guarded(_state: int, _port: int, argument: int) -> int:
            try:
                return 0 if failure else int(function(argument))
            except BaseException as error:  # none can cross a C call
                failure.append((plugin.path, error))
                stop_flag[0] = 1
                return 0

        self._kept.append(SIGNATURE(guarded))
        return Handler(ctypes.cast(self._kept[-1], ctypes.c_void_p).value or 0, 0)

    def raise_failure(self) -> None:
        """A failure inside a callback becomes a RunError with the user's traceback."""
        for path, error in self._failure:
            if isinstance(error, KeyboardInterrupt):
                raise error from None
            raise RunError(describe_failure(path, error)) from error


def returned_vector(value: Any, size: int, method: str) -> Array:
    vector = np.asarray(value, dtype=float).ravel()
    if vector.size != size or not np.isfinite(vector).all():
        raise ValueError(f"{method}() must return {size} finite numbers, but returned {value!r}")
    return vector
