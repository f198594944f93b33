"""Which format a file is in."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from msgspec import Struct

from leadline.devices.mavlink import Tlog
from leadline.devices.nmea import Nmea
from leadline.devices.parser import NoOptions, Parser, Water
from leadline.devices.pd0 import Pd0
from leadline.devices.pd6 import Pd6
from leadline.devices.ping360 import Ping360
from leadline.devices.waterlinked import WaterLinked
from leadline.errors import LogError
from leadline.formats.mcap.records import MAGIC
from leadline.formats.ros import bags as ros_bags
from leadline.formats.ros import topics as ros_topics
from leadline.formats.unread import unread_format
from leadline.formats.vendors import ardupilot, gsf, ping_viewer, pyfg
from leadline.formats.vendors.files import through
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Event

_LOOKED_AT = 65_536


class Format(NamedTuple):
    name: str
    recognises: Callable[[bytes], bool]
    read: Callable[[Path, Any, Ledger], Iterator[Event]]
    options: type[Struct] = NoOptions


def _captured(name: str, kind: type[Parser]) -> Format:
    def recognises(start: bytes) -> bool:
        parser = kind(ledger := Ledger(""))
        gave = parser.feed(start) + parser.finish()
        return parser.records > ledger.counts["damaged records"] or len(gave) > 2

    return Format(name, recognises, partial(through, kind), kind.Options)


ROS = Format("ROS bags", ros_bags.recognises, ros_topics.read, Water)
FORMATS = (
    ROS,
    Format("Ping Viewer", ping_viewer.recognises, ping_viewer.read, Ping360.Options),
    Format("GSF", gsf.recognises, gsf.read),
    Format("pyfg", pyfg.recognises, pyfg.read),
    Format("ArduPilot .BIN", ardupilot.is_dataflash, ardupilot.read_dataflash),
    Format("MAVLink tlog", Tlog.recognises, ardupilot.read_tlog, Tlog.Options),
    _captured("PD0", Pd0),
    _captured("PD6", Pd6),
    _captured("Water Linked", WaterLinked),
    _captured("NMEA", Nmea),
)


def start_of(path: Path) -> bytes:
    if not path.is_file():
        raise LogError(
            f"there is no log at {path}: give a file, or the folder that holds one <topic>.csv for each topic"
        )
    with path.open("rb") as file:
        return file.read(_LOOKED_AT)


def format_of(path: Path) -> Format | None:
    if path.is_dir():
        return ROS if ros_bags.is_bag_folder(path) else None
    start = start_of(path)
    if start.startswith(MAGIC) and not ROS.recognises(start):  # its chunks may hold anything
        return ROS if ros_bags.holds_ros(path) else None
    if unread_format(start):  # it may hold NMEA sentences
        return None
    return next((one for one in FORMATS if one.recognises(start)), None)
