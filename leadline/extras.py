"""Packages that only some users need."""

import importlib
from typing import Any

from leadline.errors import LeadlineError

_EXTRAS = {
    "rosbags": ("ros", "rosbags", "ROS bags need"),
    "pymavlink": ("mavlink", "pymavlink", "MAVLink needs"),
    "distributed": ("sweep", "distributed", "Sweeps need"),
    "dask": ("sweep", "distributed", "Sweeps need"),
    "foxglove": ("foxglove", "foxglove-sdk", "Foxglove's schemas need"),
    "serial": ("serial", "pyserial", "Serial ports need"),
}


def require(module: str) -> Any:
    """The module, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        extra, package, what = _EXTRAS[module.partition(".")[0]]
        commands = f'`pip install {package}`, or in a clone of Leadline `pip install ".[{extra}]"`'
        raise LeadlineError(f"{what} the package {package}: run {commands}") from None
