"""Leadline: a dataflow framework for navigating underwater vehicles without GPS.

The names in `__all__`, `leadline.messages` and `leadline.testing` are the public surface. The rest may change.
"""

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
