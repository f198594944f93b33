"""The files that tracking reads: where the beacons are, and how the ranges err."""

import copy
import math
from pathlib import Path
from typing import Literal

import numpy as np

from leadline.errors import LeadlineError, excerpt
from leadline.formats.tables.sheet import Sheet
from leadline.navigation.beacons.tracking.range_models import LEAST_SAMPLES, Empirical, Gaussian, HeavyTailed
from leadline.navigation.beacons.tracking.setting import Setting
from leadline.navigation.models import noise
from leadline.operators.contract import Component
from leadline.operators.parameters import param
from leadline.operators.ranging import MAX_BEACONS
from leadline.streams.earth import Earth
from leadline.streams.messages import Range

FORMAT_VERSION = 1
_OPTIONAL = ("latitude", "longitude", "depth", "sigma", "var_north", "var_east", "handedness", "leadline_beacons")
_MOST_STRANGERS = 12
_SUMS = ("total", "totals", "grand total", "sum", "average", "mean")


class BeaconFile:
    def __init__(self, path: Path) -> None:
        sheet = Sheet(path, ("beacon", "north", "east"), _OPTIONAL, ("beacon", *_OPTIONAL[-2:]))
        if set(sheet.texts("leadline_beacons")) - {"", str(FORMAT_VERSION)}:
            raise LeadlineError(f"{path} is in a later format than {FORMAT_VERSION}; upgrade Leadline to read it")
        if not 0 < len(sheet.lines) <= MAX_BEACONS:
            raise LeadlineError(f"{path} lists {len(sheet.lines)} beacons, and must list from 1 to {MAX_BEACONS}")
        self.numbers: dict[str, int] = {}
        for line, name in zip(sheet.lines, sheet.texts("beacon"), strict=True):
            if not name or name in self.numbers:
                raise sheet.error(line, f"give each beacon a name of its own, which {excerpt(name)} is not")
            if name.lower() in _SUMS:
                raise sheet.error(line, f"{excerpt(name)} looks like a row of sums: remove it, or rename the beacon")
            self.numbers[name] = len(self.numbers)
        self.places = np.array(sheet.numbers("north")) + 1j * np.array(sheet.numbers("east"))
        self.degrees = []
        if "latitude" in sheet and "longitude" in sheet:
            degrees = list(zip(sheet.numbers("latitude", math.nan), sheet.numbers("longitude", math.nan), strict=True))
            self.degrees = degrees if np.isfinite(degrees).all() else []
        self.depths = sheet.numbers("depth", math.nan)
        variances = np.maximum(sheet.numbers("var_north", 0.0, 0), sheet.numbers("var_east", 0.0, 0))
        self.sigmas = np.array(sheet.numbers("sigma", 0.0, 0)) if "sigma" in sheet else np.sqrt(variances)
        self.may_be_mirrored = "undetermined" in sheet.texts("handedness")

    def mirrored(self) -> "BeaconFile":
        image = copy.copy(self)
        image.places = self.places.conj()
        return image

    def place_of(self, name: str, crs: str = "") -> tuple[complex, float] | None:
        """A beacon's place and the sigma of that. In a frame on the Earth, its latitude and longitude count."""
        if (number := self.numbers.get(name)) is None:
            return None
        place = Earth(crs).to_frame(*self.degrees[number]) if crs and self.degrees else complex(self.places[number])
        return place, float(self.sigmas[number])

    def out_of_plane(self) -> float:
        """The RMS distance of the beacons from the plane that fits them best, m."""
        points = np.column_stack([self.places.real, self.places.imag, self.depths])
        if len(points := points[np.isfinite(points[:, 2])]) < 4:
            return 0.0
        return float(np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[-1] / math.sqrt(len(points)))

    def depth_of(self, name: str) -> float | None:
        number = self.numbers.get(name)
        return None if number is None or math.isnan(self.depths[number]) else self.depths[number]


def read_calibration(path: Path) -> Empirical:
    sheet = Sheet(path, ("range", "true_range"))
    if len(sheet.lines) < LEAST_SAMPLES:
        raise LeadlineError(f"{path} has {len(sheet.lines)} rows, and a calibration needs at least {LEAST_SAMPLES}")
    return Empirical(np.array(sheet.numbers("range", least=0)), np.array(sheet.numbers("true_range", least=0)))


class BeaconUser(Component):
    beacons: str | None = param(None, "A CSV file with beacon, north, east, and perhaps depth and sigma")
    beacon_depth: float | None = param(
        None, "Of the beacons for which the file gives none, m", minimum=-1e4, maximum=1e5
    )

    def _open_beacons(self) -> None:
        if self.beacons is None:
            raise LeadlineError("it needs to know where the beacons are: give a file with --set beacons=FILE")
        self._file = BeaconFile(Path(self.beacons))
        self._strangers: set[str] = set()

    def _number_of(self, message: Range) -> int | None:
        if (number := self._file.numbers.get(message.beacon)) is None:
            self.count("dropped")
            if message.beacon not in self._strangers and len(self._strangers) < _MOST_STRANGERS:
                self._strangers.add(message.beacon)
                listed = ", ".join(list(self._file.numbers)[:12])
                self.warn(f"ranges to {excerpt(message.beacon)} were dropped: the beacon file names only {listed}")
        return number

    def _height_of(self, number: int, depth: float) -> float:
        own = self._file.depths[number]
        return own - depth if math.isfinite(own) else 0.0 if self.beacon_depth is None else self.beacon_depth - depth


class RangeUser(BeaconUser):
    errors: Literal["heavy-tailed", "gaussian"] = param(
        "heavy-tailed", "The ranges' errors; `gaussian` believes every range"
    )
    calibration: str | None = param(None, "A CSV file with range and true_range, whose tables replace `errors`")

    def _open_setting(self, scale_sigma: float) -> Setting:
        self._open_beacons()
        file, model = self._file, HeavyTailed() if self.errors == "heavy-tailed" else Gaussian()
        if self.calibration is not None:  # its tables hold the scale
            model, scale_sigma = read_calibration(Path(self.calibration)), 0.0
        return Setting(file.places, file.sigmas, model, scale_sigma, file.may_be_mirrored)

    @staticmethod
    def _sigma_of(message: Range, setting: Setting) -> float:
        setting.noise.add(message.range, bool(message.sigma))
        return noise.range_sigma(message.sigma, setting.noise.typical)
