"""Finding what `use:` and `type:` name: a built-in, a file, a module or an entry point."""

import importlib
import sys
import traceback
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from leadline.errors import LeadlineError, ParameterError, excerpt, suggest
from leadline.graphs.user_files import import_file
from leadline.operators import (
    beacons,
    dead_reckoning,
    exploration,
    general,
    geography,
    mounting,
    range_only,
    ranging,
    sonar,
    survey,
)
from leadline.operators.condense import Condense
from leadline.operators.contract import Component
from leadline.operators.ekf import fixes, instruments, motion, node, ranges, walls
from leadline.operators.fleet import FleetRanges
from leadline.operators.moving_beacons import BeaconFromPose, MovingBeacons
from leadline.operators.parameters import parameters_of
from leadline.operators.placing import PlaceRanges
from leadline.operators.smoother import Smoother
from leadline.operators.terrain.actions import ActionSelector
from leadline.operators.terrain.mapping import OctreeMapping
from leadline.operators.terrain.navigation import TerrainFilter
from leadline.operators.terrain.slam import TerrainSlam
from leadline.operators.tracking.annulus import AnnulusRanges
from leadline.operators.tracking.calibration import RangeCalibration
from leadline.operators.tracking.tracker import BeaconTracker
from leadline.simulation.node import Simulator
from leadline.streams.catalogue import MESSAGE_TYPES
from leadline.streams.messages import Message

ENTRY_POINT_GROUP = "leadline.operators"
BUNDLED = Path(__file__).parent / "bundled"


BUILT_IN: dict[str, type[Component]] = {
    "filter": general.Filter,
    "throttle": general.Throttle,
    "condense": Condense,
    "time_window": general.TimeWindow,
    "time_shift": general.TimeShift,
    "pose_at": general.PoseAt,
    "mounting": mounting.Mounting,
    "local_fix": geography.LocalFix,
    "dead_reckoning": dead_reckoning.DeadReckoning,
    "moving_beacons": MovingBeacons,
    "travel_time": ranging.TravelTime,
    "place_ranges": PlaceRanges,
    "beacon_from_pose": BeaconFromPose,
    "data_sketch": ranging.DataSketch,
    "scgp": beacons.Scgp,
    "beacon_voting": beacons.BeaconVoting,
    "fleet_ranges": FleetRanges,
    "frame_alignment": exploration.FrameAlignment,
    "beacon_explorer": exploration.BeaconExplorer,
    "beacon_survey": survey.BeaconSurvey,
    "beacon_tracker": BeaconTracker,
    "range_calibration": RangeCalibration,
    "range_only_slam": range_only.RangeOnlySlam,
    "smoother": Smoother,
    "beam_segmentation": sonar.BeamSegmentation,
    "wall_extraction": sonar.WallExtraction,
    "acoustic_mosaic": sonar.AcousticMosaic,
    "octree_mapping": OctreeMapping,
    "terrain_filter": TerrainFilter,
    "terrain_slam": TerrainSlam,
    "action_selector": ActionSelector,
    "simulator": Simulator,
    "ekf": node.Ekf,
    "odometry_motion": motion.OdometryMotion,
    "constant_velocity": motion.ConstantVelocity,
    "dvl": instruments.DvlStage,
    "compass": instruments.CompassStage,
    "gyro": instruments.GyroStage,
    "depth": instruments.DepthStage,
    "fix": fixes.FixStage,
    "usbl": fixes.UsblStage,
    "beacon_ranges": ranges.BeaconRanges,
    "annulus_ranges": AnnulusRanges,
    "wall_lines": walls.WallLines,
}


def bundled_graphs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BUNDLED.glob("*.yaml"))}


def operator_names() -> list[str]:
    return list(dict.fromkeys([*BUILT_IN, *sorted(entry_points(group=ENTRY_POINT_GROUP).names)]))


def find_operator(name: str, folder: Path) -> Any:
    if name in BUILT_IN:
        return BUILT_IN[name]
    if ":" in name:
        return _import(name, folder)
    for entry in entry_points(group=ENTRY_POINT_GROUP, name=name):
        return _import(entry.value, folder)
    if "." in name:
        raise LeadlineError(f"unknown operator {excerpt(name)}: name your own as file.py:Class or package.module:Class")
    raise LeadlineError(f"unknown operator {excerpt(name)}: {suggest(name, [*operator_names(), *bundled_graphs()])}")


def operator(name: str, /, **parameters: object) -> Any:
    """An operator or stage by the name that a graph file would use: `operator("throttle", interval=1.0)`."""
    kind = find_operator(name, Path())
    for key in parameters:
        if key not in parameters_of(kind):
            raise ParameterError(key, f"is unknown to {name}: {suggest(key, parameters_of(kind))}")
    for key, parameter in parameters_of(kind).items():
        if parameter.required and key not in parameters:
            raise ParameterError(key, f"of {name} has no default: give it")
    return kind(**parameters)


def find_message_type(name: object, folder: Path) -> type[Message]:
    found = name
    if isinstance(name, str):
        found = _import(name, folder) if ":" in name else MESSAGE_TYPES.get(name)
    if isinstance(found, type) and issubclass(found, Message):
        return found
    raise LeadlineError(f"{excerpt(name)} is not a message type: {suggest(name, MESSAGE_TYPES)}")


def _import(reference: str, folder: Path) -> Any:
    place, _, attribute = reference.rpartition(":")
    try:
        module = import_file(folder / place) if place.endswith(".py") else importlib.import_module(place)
    except LeadlineError:
        raise
    except Exception as error:
        remedy = "; for a file, write name.py:Class" if getattr(error, "name", None) == place else ""
        raise LeadlineError(f"cannot import {place}: {describe_exception(error)}{remedy}") from error
    if not hasattr(module, attribute):
        public = [name for name, value in vars(module).items() if callable(value) and not name.startswith("_")]
        raise LeadlineError(f"{place} has no {excerpt(attribute)}: {suggest(attribute, public)}")
    return getattr(module, attribute)


def describe_exception(error: BaseException) -> str:
    """The exception and the line of the user's code that raised it, in place of a traceback."""
    if isinstance(error, LeadlineError):
        return str(error)
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith("<")]
    libraries = (str(Path(__file__).parents[1]), sys.prefix, sys.base_prefix)
    own = [frame for frame in frames if not frame.filename.startswith(libraries)] or frames
    place = f" ({Path(own[-1].filename).name}:{own[-1].lineno})" if own and not isinstance(error, SyntaxError) else ""
    return f"{type(error).__name__}: {error}{place}"
