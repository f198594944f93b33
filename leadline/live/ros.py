"""ROS 2 topics in, and the position out, through the rclpy of the user's own ROS."""

import importlib
import math
import os
import threading
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from leadline.devices.driver import Deliver, host_time
from leadline.devices.parser import Water, read_options
from leadline.devices.spec import Spec
from leadline.errors import LeadlineError, LogError
from leadline.formats.mapping import Source, read_mapping
from leadline.formats.ros.translator import Route, Selection, Translator, Vehicle, is_static_tf
from leadline.replay.merging import mounting_of
from leadline.streams.ledger import Ledger
from leadline.streams.messages import Event, Message
from leadline.streams.mounts import Mount

NAMESPACE = "/leadline"
_LOOK_EVERY, _SPIN, _SILENCE = 0.5, 0.05, 10.0  # s
_DEPTH = 200  # messages that a subscription may hold
_DISCOVERY_RANGES = {"localhost": "LOCALHOST", "subnet": "SUBNET"}


def ros_module(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise LeadlineError(
            f"ROS 2 needs the package {name.partition('.')[0]}: source your ROS's setup.bash, in an environment "
            "with that ROS's Python"
        ) from None


class RosNode:
    """A node with a context of its own, so that a user's program keeps its rclpy to itself."""

    def __init__(self, spec: Spec, role: str) -> None:
        rclpy, discovery = ros_module("rclpy"), spec.options.discovery
        if discovery == "localhost":  # the middleware reads these as the context starts
            os.environ.pop("ROS_STATIC_PEERS", None)
        os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = _DISCOVERY_RANGES[discovery]
        if not _has_discovery_range() or "ROS_LOCALHOST_ONLY" in os.environ:
            os.environ["ROS_LOCALHOST_ONLY"] = str(int(discovery == "localhost"))
        self.context = rclpy.Context()
        try:
            self.context.init(args=[], domain_id=int(spec.address.host))
            self.node = rclpy.create_node(
                f"{role}_{os.getpid()}",
                namespace=NAMESPACE,
                context=self.context,
                enable_rosout=False,
                start_parameter_services=False,
            )
        except RuntimeError as error:
            raise LeadlineError(f"cannot join the ROS 2 domain {spec.address.host}: {str(error)[:200]}") from None

    def close(self) -> None:
        if self.context.ok():
            self.node.destroy_node()
            self.context.shutdown()


def _has_discovery_range() -> bool:
    """Before Iron, only ROS_LOCALHOST_ONLY keeps ROS on this host."""
    return os.environ.get("ROS_DISTRO", "rolling") >= "iron"


class RosDriver:
    """Subscribes to each topic that it can read, as its publishers appear."""

    def __init__(self, spec: Spec, name: str, wanted: Mapping[str, type[Message]] | None, deliver: Deliver) -> None:
        self.ledger, self._spec, self._deliver, self._vehicle = Ledger(name), spec, deliver, Vehicle()
        self._readers: list[tuple[Translator, Callable[[Event], Event | None]]] = []
        if spec.options.mapping:
            mapping = read_mapping(Path(spec.options.mapping), wanted or {}, is_live=True)
            if mapping.corrections:
                raise LogError(f"{mapping.corrections[0][1]}: in a live run, give corrections with --correct")
            self._readers = [self._mapped(source) for source in mapping.sources]
        else:
            self._readers = [(Translator(self.ledger, spec.options, self._vehicle), self._renamed)]
        self._ros = RosNode(spec, "sensors")
        self._subscriptions: dict[str, tuple[Any, bool]] = {}
        self._unreadable: set[str] = set()
        self._stopping, self._heard = threading.Event(), False
        self._thread = threading.Thread(target=self._work, daemon=True)

    def _mapped(self, source: Source) -> tuple[Translator, Callable[[Event], Event | None]]:
        if not (source.topic and source.message_type and (source.own_topic or "").startswith("/")):
            raise LogError(f"{source.where}: a live source needs `from`, such as /imu, and `topic`, such as attitude")
        if source.has_references or source.selection or source.dialect:
            raise LogError(
                f"{source.where}: a live source takes `columns`, `axes`, `mounting`, `clock_offset` and `with`"
            )
        try:
            water = read_options(Water, source.options) if source.options else self._spec.options
        except ValueError as error:
            raise LogError(f"{source.where}: {error}") from None
        choice = Selection(str(source.own_topic), source.topic, source.message_type, source.origins, source.enu)
        mounting = mounting_of(source)
        mount = mounting and Mount(mounting.lever_arm, mounting.rotation)

        def finish(event: Event) -> Event:
            message = replace(event[1], t=event[1].t + source.clock_offset)
            return event[0], mount.moved(message, self._vehicle.attitudes) if mount else message

        return Translator(self.ledger, water, self._vehicle, choice, uses_tf=mount is None), finish

    def _renamed(self, event: Event) -> Event | None:
        if event[0] in self._spec.names:
            return self._spec.names[event[0]], event[1]
        self.ledger.counts[f"{event[0]} not taken"] += 1
        return None

    def start(self) -> None:
        if self._thread.ident is None:
            self._thread.start()

    def _work(self) -> None:
        executor = ros_module("rclpy.executors").SingleThreadedExecutor(context=self._ros.context)
        executor.add_node(self._ros.node)
        began, due = time.monotonic(), -math.inf
        while not self._stopping.is_set():
            try:
                if time.monotonic() >= due:
                    due = time.monotonic() + _LOOK_EVERY
                    self._look()
                    if not self._heard and time.monotonic() - began > _SILENCE:
                        began = math.inf
                        self.ledger.warn("no sensor has spoken: check the domain, or for another host discovery=subnet")
                executor.spin_once(_SPIN)
            except Exception as error:  # one topic's fault must not silence the others
                self.ledger.warn(f"{type(error).__name__}: {str(error)[:200]}")
                self._stopping.wait(_SPIN)
        executor.shutdown()

    def _look(self) -> None:
        node, qos = self._ros.node, ros_module("rclpy.qos")
        topics = {name: kinds[0] for name, kinds in node.get_topic_names_and_types() if kinds}
        topics = {name: kind for name, kind in topics.items() if not name.startswith(NAMESPACE + "/")}
        self._vehicle.types = topics
        for topic, kind in sorted(topics.items(), key=lambda item: not is_static_tf(*item)):
            is_tf = is_static_tf(topic, kind)
            if topic in self._unreadable or not (is_tf or any(one.wants(topic, kind) for one, _ in self._readers)):
                continue
            offers = [one.qos_profile.reliability for one in node.get_publishers_info_by_topic(topic)]
            # A reliable subscription loses nothing, but hears no publisher that is best-effort, as sensors often are.
            is_reliable = all(offer == qos.ReliabilityPolicy.RELIABLE for offer in offers)
            known = self._subscriptions.get(topic)
            if offers and (known is None or (known[1] and not is_reliable)):
                policy = qos.ReliabilityPolicy.RELIABLE if is_reliable else qos.ReliabilityPolicy.BEST_EFFORT
                durability = qos.DurabilityPolicy.TRANSIENT_LOCAL if is_tf else qos.DurabilityPolicy.VOLATILE
                profile = qos.QoSProfile(depth=_DEPTH, reliability=policy, durability=durability)
                self._subscribe(topic, kind, profile, is_reliable)

    def _subscribe(self, topic: str, kind: str, profile: Any, is_reliable: bool) -> None:
        package, _, name = kind.partition("/msg/")
        try:
            message_type = getattr(importlib.import_module(f"{package}.msg"), name)
        except (ImportError, AttributeError, ValueError):
            self._unreadable.add(topic)
            self.ledger.warn(f"{topic} was not read: source the workspace that has its type, {kind}")
            return
        if topic in self._subscriptions:
            self._ros.node.destroy_subscription(self._subscriptions[topic][0])
        routes = [(one.route(topic, kind), finish) for one, finish in self._readers if one.wants(topic, kind)]
        callback = self._vehicle.frames.add if is_static_tf(topic, kind) else partial(self._take, routes)
        self._subscriptions[topic] = (
            self._ros.node.create_subscription(message_type, topic, callback, profile),
            is_reliable,
        )

    def _take(self, routes: list[tuple[Route, Callable[[Event], Event | None]]], message: Any) -> None:
        self._heard = True
        for route, finish in routes:
            for event in filter(None, map(finish, route(message, host_time()))):
                if why := self._deliver(event):
                    self.ledger.counts[f"{event[0]}.dropped"] += 1
                    self.ledger.warn(why)

    def close(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()
        self._ros.close()
