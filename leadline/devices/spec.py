"""A device as a user names it: KIND=ADDRESS,OPTION=VALUE,..."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal

from leadline.devices.links import Address, Link
from leadline.devices.mavlink import Mavlink
from leadline.devices.nmea import Nmea
from leadline.devices.parser import Parser, Water, read_options
from leadline.devices.pd0 import Pd0
from leadline.devices.pd6 import Pd6
from leadline.devices.ping360 import Ping360
from leadline.devices.waterlinked import WaterLinked
from leadline.errors import LeadlineError, excerpt, suggest
from leadline.streams.messages import TOPICS
from leadline.streams.wire import TOPIC_PATTERN


class Ros2(Parser):
    """ROS 2 brings its own transport, so this only names its options and topics."""

    class Options(Water):
        discovery: Literal["localhost", "subnet"] = "localhost"
        mapping: str | None = None

    topics = TOPICS


PARSERS: dict[str, type[Parser]] = {
    "ping360": Ping360,
    "waterlinked": WaterLinked,
    "pd6": Pd6,
    "pd0": Pd0,
    "nmea": Nmea,
    "mavlink": Mavlink,
    "ros2": Ros2,
}


@dataclass(frozen=True)
class Spec:
    kind: str
    address: Address
    baud: int
    options: Any
    names: dict[str, str]
    """The device's topics that are taken, and the name of each here."""

    @classmethod
    def parse(cls, text: str, kinds: Collection[str] = PARSERS) -> "Spec":
        first, *rest = text.split(",")
        kind, equals, address = first.partition("=")
        try:
            if not equals or not all("=" in option for option in rest):
                raise ValueError("write KIND=ADDRESS,OPTION=VALUE, as in ping360=udp://192.168.2.2:9092,range=30")
            if (kind := kind.strip().lower()) not in kinds:
                raise ValueError(f"unknown kind {excerpt(kind)}: {suggest(kind, kinds)}")
            given = {name.strip(): value.strip() for name, _, value in (option.partition("=") for option in rest)}
            baud = given.pop("baud", "4800" if kind == "nmea" else "115200")
            if not (baud.isdecimal() and len(baud) < 9 and int(baud) >= 300):
                raise ValueError(f"baud is a number such as 115200, not {excerpt(baud)}")
            names = _names(given.pop("topics", ""), PARSERS[kind].topics)
            if ((place := Address.parse(address.strip())).scheme == "domain") != (kind == "ros2"):
                raise ValueError("ros2, and only ros2, is reached at domain://N")
            return cls(kind, place, int(baud), read_options(PARSERS[kind].Options, given), names)
        except (ValueError, LeadlineError) as error:
            raise LeadlineError(f"{excerpt(text, 100)}: {error}") from None

    def link(self, insecure: bool, as_host: bool = True) -> Link:
        return Link(self.address, self.baud, insecure, auto_baud=as_host and self.kind == "ping360")


def _names(text: str, topics: Collection[str]) -> dict[str, str]:
    names = {
        own: name or own for own, _, name in (part.partition(":") for part in (text.split("+") if text else topics))
    }
    for own, name in names.items():
        if own not in topics:
            raise ValueError(f"it has no topic {excerpt(own)}: {suggest(own, topics)}")
        if not TOPIC_PATTERN.fullmatch(name):
            raise ValueError(f"{excerpt(name)} is no topic: use 1 to 128 printable characters")
    return names
