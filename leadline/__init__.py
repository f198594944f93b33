"""Leadline: a dataflow framework for navigating underwater vehicles without GPS.

The names in `__all__`, `leadline.messages` and `leadline.testing` are the public surface. The rest may change.
"""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from leadline.api import convert, info, read_log, replay, simulate
    from leadline.errors import GraphError, LeadlineError, LogError, OperatorError, ParameterError
    from leadline.graphs.graph import Graph
    from leadline.graphs.registry import operator
    from leadline.live.api import play, run
    from leadline.live.receiver import Receiver
    from leadline.navigation.estimators.state import State
    from leadline.navigation.geometry import wrap
    from leadline.navigation.models.vehicle import Calibration
    from leadline.operators.contract import Operator, Output, optional, takes_late
    from leadline.operators.ekf.sensor import Sensor, SensorState
    from leadline.operators.ekf.stage import Motion, Stage
    from leadline.operators.parameters import param
    from leadline.replay.evaluation import evaluate
    from leadline.replay.holdout import hold_out
    from leadline.replay.payload import payload
    from leadline.replay.result import Result
    from leadline.report.monitor.server import Monitor
    from leadline.streams.messages import Message
    from leadline.streams.ordering import merge_by_time
    from leadline.streams.senders import Publisher, Sender
    from leadline.streams.sockets import Security, keygen
    from leadline.sweeps.sweep import sweep
    from leadline.version import __version__

__all__ = [
    "Calibration",
    "Graph",
    "GraphError",
    "LeadlineError",
    "LogError",
    "Message",
    "Monitor",
    "Motion",
    "Operator",
    "OperatorError",
    "Output",
    "ParameterError",
    "Publisher",
    "Receiver",
    "Result",
    "Security",
    "Sender",
    "Sensor",
    "SensorState",
    "Stage",
    "State",
    "__version__",
    "convert",
    "evaluate",
    "hold_out",
    "info",
    "keygen",
    "merge_by_time",
    "operator",
    "optional",
    "param",
    "payload",
    "play",
    "read_log",
    "replay",
    "run",
    "simulate",
    "sweep",
    "takes_late",
    "wrap",
]

_HOMES = {
    "api": "convert info read_log replay simulate",
    "errors": "GraphError LeadlineError LogError OperatorError ParameterError",
    "graphs.graph": "Graph",
    "graphs.registry": "operator",
    "live.api": "play run",
    "live.receiver": "Receiver",
    "navigation.estimators.state": "State",
    "navigation.geometry": "wrap",
    "navigation.models.vehicle": "Calibration",
    "operators.contract": "Operator Output optional takes_late",
    "operators.ekf.sensor": "Sensor SensorState",
    "operators.ekf.stage": "Motion Stage",
    "operators.parameters": "param",
    "replay.evaluation": "evaluate",
    "replay.holdout": "hold_out",
    "replay.payload": "payload",
    "replay.result": "Result",
    "report.monitor.server": "Monitor",
    "streams.messages": "Message",
    "streams.ordering": "merge_by_time",
    "streams.senders": "Publisher Sender",
    "streams.sockets": "Security keygen",
    "sweeps.sweep": "sweep",
    "version": "__version__",
}


class _Package(ModuleType):
    """Imports each name when it is first used, so that a command loads only what it needs."""

    def __getattr__(self, name: str) -> object:
        if name in ("messages", "testing"):
            return importlib.import_module(f"leadline.{name}")
        for home, names in _HOMES.items():
            if name in names.split():
                vars(self)[name] = value = getattr(importlib.import_module(f"leadline.{home}"), name)
                return value
        raise AttributeError(f"module 'leadline' has no attribute '{name}'")

    def __setattr__(self, name: str, value: object) -> None:
        if not (name in __all__ and isinstance(value, ModuleType)):  # the package `replay` must not hide the function
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *__all__})


sys.modules[__name__].__class__ = _Package
