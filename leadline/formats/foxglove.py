"""Poses, fixes and the map in Foxglove's own schemas, which its map and 3D panels draw with no set-up.

The frame `map` is east, north, up.
"""

import json
import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

from leadline.extras import require
from leadline.streams.estimates import UNKNOWN, Beacon, Candidate, Pose, TrackPoint
from leadline.streams.messages import Fix, Message
from leadline.streams.sonar import Pile, Wall

PREFIX = "foxglove/"
MAP_TYPES = (Beacon, Candidate, Wall, Pile)
_TRACK_POINTS, _TRACK_EVERY = 2000, 5.0  # and s between two pictures of the track
_BLUE, _ORANGE, _GREY = (0.1, 0.5, 0.9), (1.0, 0.6, 0.1), (0.6, 0.6, 0.6)

Shown = Iterator[tuple[str, Any]]
"""Topics, each with a message of the SDK's."""


class Pictures:
    def __init__(self) -> None:
        self._sdk = require("foxglove.messages")
        self._tracks: dict[str, tuple[deque[Any], float, float]] = {}
        """Of each: its points, and when the last was added and the track was last drawn."""

    def _stamp(self, t: float) -> Any:
        return self._sdk.Timestamp(*divmod(round(min(max(t, 0.0), 2**32 - 1) * 1e9), 10**9))

    def _colour(self, colour: tuple[float, float, float]) -> Any:
        return self._sdk.Color(r=colour[0], g=colour[1], b=colour[2], a=1.0)

    def _entity(self, t: float, name: str, **shapes: list[Any]) -> Any:
        entity = self._sdk.SceneEntity(timestamp=self._stamp(t), frame_id="map", id=name, **shapes)
        return self._sdk.SceneUpdate(entities=[entity])

    def _line(self, points: list[Any], colour: tuple[float, float, float], kind: str) -> Any:
        kind = getattr(self._sdk.LinePrimitiveLineType, kind)
        level = self._sdk.Pose(orientation=self._sdk.Quaternion(w=1.0))
        style = {"thickness": 2.0, "scale_invariant": True, "color": self._colour(colour)}
        return self._sdk.LinePrimitive(type=kind, pose=level, points=points, **style)

    def of(self, topic: str, message: Message) -> Shown:
        """Of a pose or a fix."""
        if isinstance(message, Fix) and message.valid:
            variance = (message.sigma or 0.0) ** 2
            yield from self._location(topic, message, variance, 0.0, variance)
        elif isinstance(message, Pose | TrackPoint):
            nn, ne, ee = (getattr(message, name, 0.0) for name in ("var_north", "cov_north_east", "var_east"))
            if nn < UNKNOWN:
                yield from self._location(topic, message, nn, ne, ee)
                yield from self._vehicle(topic, message)

    def _location(self, topic: str, at: Fix | Pose | TrackPoint, nn: float, ne: float, ee: float) -> Shown:
        if at.latitude is not None and at.longitude is not None:
            kinds = self._sdk.LocationFixPositionCovarianceType
            yield (
                f"{PREFIX}{topic}/location",
                self._sdk.LocationFix(
                    timestamp=self._stamp(at.t),
                    frame_id=topic,
                    latitude=at.latitude,
                    longitude=math.remainder(at.longitude, 360),
                    altitude=-(at.depth or 0.0),
                    position_covariance=[ee, ne, 0.0, ne, nn, 0.0, 0.0, 0.0, 0.0],
                    position_covariance_type=kinds.Known if nn else kinds.Unknown,
                ),
            )

    def _vehicle(self, topic: str, pose: Pose | TrackPoint) -> Shown:
        sdk, stamp, yaw = self._sdk, self._stamp(pose.t), math.pi / 2 - pose.heading
        place = {"x": pose.east, "y": pose.north, "z": -pose.depth}
        turn = sdk.Quaternion(z=math.sin(yaw / 2), w=math.cos(yaw / 2))
        frames = {"parent_frame_id": "map", "child_frame_id": topic}
        yield (
            f"{PREFIX}tf",
            sdk.FrameTransform(timestamp=stamp, translation=sdk.Vector3(**place), rotation=turn, **frames),
        )
        placed = sdk.Pose(position=sdk.Vector3(**place), orientation=turn)
        yield f"{PREFIX}{topic}/pose", sdk.PoseInFrame(timestamp=stamp, frame_id="map", pose=placed)
        points, added, drawn = self._tracks.get(topic) or (deque(maxlen=_TRACK_POINTS), -math.inf, -math.inf)
        if pose.t >= added + 1.0:
            points.append(sdk.Point3(**place))
            added = pose.t
        if pose.t >= drawn + _TRACK_EVERY:
            drawn = pose.t
            yield (
                f"{PREFIX}{topic}/track",
                self._entity(pose.t, topic, lines=[self._line(list(points), _BLUE, "LineStrip")]),
            )
        self._tracks[topic] = points, added, drawn

    def of_map(self, t: float, landmarks: Iterable[Message]) -> Shown:
        sdk, spheres, texts, ends, features = self._sdk, [], [], [], []
        for one in landmarks:
            if isinstance(one, Wall):
                ends += [sdk.Point3(x=one.east1, y=one.north1), sdk.Point3(x=one.east2, y=one.north2)]
                if one.latitude1 is not None:
                    line = [[one.longitude1, one.latitude1], [one.longitude2, one.latitude2]]
                    features.append(_feature("LineString", line, "wall"))
            elif isinstance(one, Beacon | Candidate | Pile):
                name = "pile" if isinstance(one, Pile) else one.beacon + "?" * isinstance(one, Candidate)
                at = sdk.Pose(position=sdk.Vector3(x=one.east, y=one.north), orientation=sdk.Quaternion(w=1.0))
                colour = self._colour(_ORANGE if isinstance(one, Beacon) else _GREY)
                spheres.append(sdk.SpherePrimitive(pose=at, size=sdk.Vector3(x=1.0, y=1.0, z=1.0), color=colour))
                if not isinstance(one, Pile):
                    style = {"billboard": True, "font_size": 14.0, "scale_invariant": True, "color": colour}
                    texts.append(sdk.TextPrimitive(pose=at, text=name, **style))
                if one.latitude is not None:
                    features.append(_feature("Point", [one.longitude, one.latitude], name))
        if spheres or ends:
            walls = [self._line(ends, _GREY, "LineList")]
            yield f"{PREFIX}map", self._entity(t, "map", spheres=spheres, texts=texts, lines=walls)
        if features:
            yield f"{PREFIX}chart", sdk.GeoJson(geojson=json.dumps({"type": "FeatureCollection", "features": features}))


def _feature(shape: str, coordinates: object, name: str) -> dict[str, object]:
    return {"type": "Feature", "geometry": {"type": shape, "coordinates": coordinates}, "properties": {"name": name}}
