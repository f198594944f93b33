"""Ready-made worlds and missions. Each seed gives another layout and other sensor errors."""

import cmath
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from leadline.navigation.terrain.casting import Raster, Terrain
from leadline.navigation.terrain.height_map import HeightMap
from leadline.simulation.company import Escort, FleetMember
from leadline.simulation.everyday import SURFACE_DEPTH, SURVEY_DEPTH, BoltedDvl, MagneticCompass, MastGps, Transceiver
from leadline.simulation.seabed import DescentFix, Sounder, make_seabed
from leadline.simulation.sensors import Compass, DopplerLog, Gps, Interrogator, Odometer, PressureSensor, Ranger, Sensor
from leadline.simulation.sonar import ScanningSonar, Walls, ring, walls_along
from leadline.simulation.usbl import Descent, ShipUsbl
from leadline.simulation.vehicle import Vehicle
from leadline.streams.earth import local_frame
from leadline.streams.estimates import Beacon, TrackPoint
from leadline.streams.messages import Event
from leadline.streams.sonar import Wall

BEACON_DEPTH, BOXIN_DEPTH = 20.0, 120.0
SURVEY_SIGMA = 0.3  # m; of a surveyed beacon's stated place
_TICK = 0.05  # s; every sensor's period is a multiple


@dataclass
class Dive:
    """A dive in progress. Beside the sensor topics it gives `truth`, `beacons` and `walls`."""

    vehicle: Vehicle
    sensors: list[Sensor]
    beacons: dict[str, complex]
    duration: float
    walls: Walls = field(default_factory=list)
    seabed: Raster | None = None
    crs: str = ""
    ticks: int = 0
    surveyed: dict[str, complex] = field(default_factory=dict)
    """Where the crew believes the beacons to be."""

    def until(self, end: float) -> Iterator[Event]:
        vehicle = self.vehicle
        while (t := round(self.ticks * _TICK, 2)) <= end:
            if not self.ticks:
                yield from (("beacons", Beacon(t, name, b.real, b.imag)) for name, b in self.beacons.items())
                yield from (
                    ("walls", Wall(t, a.real, a.imag, b.real, b.imag, n)) for n, (a, b) in enumerate(self.walls)
                )
            for sensor in self.sensors:
                if self.ticks % round(sensor.period / _TICK) == 0:
                    yield from sensor.read(t, vehicle)
            if self.ticks % 10 == 0:
                north, east = vehicle.position.real, vehicle.position.imag
                yield "truth", TrackPoint(t, north, east, vehicle.depth, vehicle.heading % math.tau)
            vehicle.advance(_TICK)
            self.ticks += 1


def _underwater(random: np.random.Generator, false_ranges: float, route: list[complex], duration: float) -> Dive:
    turn = cmath.exp(1j * random.uniform(0, math.tau))
    corners = (-70 - 90j, 470 - 90j, 470 + 360j, -70 + 360j)
    beacons = {name: turn * (c + complex(*random.uniform(-40, 40, 2))) for name, c in zip("ABCD", corners, strict=True)}
    sensors: list[Sensor] = [Compass(random), PressureSensor(random), DopplerLog(random)]
    sensors.append(Ranger(random, beacons, BEACON_DEPTH, 0.75, 0.5, 0.01, false_ranges))
    return Dive(Vehicle([turn * point for point in route], 1.5, 0.15, 5.0, random), sensors, beacons, duration)


def lbl(random: np.random.Generator, false_ranges: float) -> Dive:
    """A 20-minute survey among four LBL beacons, with a DVL and an uncalibrated compass"""
    route: list[complex] = [400, 400 + 90j, 90j, 180j, 400 + 180j, 400 + 270j, 270j, 0]
    return _underwater(random, false_ranges, route, 1200.0)


def straight(random: np.random.Generator, false_ranges: float) -> Dive:
    """One straight leg through the same field, on which no beacon can be told from its mirror image"""
    return _underwater(random, false_ranges, [1e6], 400.0)


def transponders(random: np.random.Generator, false_ranges: float) -> Dive:
    """The same survey with travel times and depth alone"""
    dive = lbl(random, false_ranges)
    ranger = Ranger(random, dive.beacons, BEACON_DEPTH, 0.75, 0.5, 0.0, false_ranges)
    return replace(dive, sensors=[PressureSensor(random), Interrogator(ranger, dive.beacons)])


def boxin(random: np.random.Generator, false_ranges: float) -> Dive:
    """A boat with GPS that circles and crosses two transponders, 120 m down"""
    beacons = {
        name: place + complex(*random.uniform(-30, 30, 2)) for name, place in (("A", 120 + 0j), ("B", 200 + 70j))
    }
    route = [160 - cmath.rect(160, k * math.tau / 12) for k in range(1, 13)] + [320 + 0j]
    sensors: list[Sensor] = [Gps(random), Ranger(random, beacons, BOXIN_DEPTH, 1.5, 0.5, 0.005, false_ranges)]
    return Dive(Vehicle(route, 2.0, 0.15, 0.0, random), sensors, beacons, 660.0)


def room(random: np.random.Generator, false_ranges: float) -> Dive:
    """A wheeled robot in a 2 m room with four UWB anchors"""
    corners = (-0.3 - 0.3j, 1.7 - 0.3j, 1.7 + 1.7j, -0.3 + 1.7j)
    beacons = {name: c + complex(*random.uniform(-0.1, 0.1, 2)) for name, c in zip("ABCD", corners, strict=True)}
    route = [1.4, 1.4 + 0.7j, 0.7j, 1.4j, 1.4 + 1.4j, 0.7 + 0.7j, 0]
    sensors: list[Sensor] = [
        Odometer(random, 0.001, 0.004),
        Ranger(random, beacons, 0.0, 0.1, 0.08, 0.02, false_ranges),
    ]
    return Dive(Vehicle(route, 0.2, 1.2, 0.0, random), sensors, beacons, 240.0)


def _among_walls(
    random: np.random.Generator, route: list[complex], walls: Walls, duration: float, reach: float = 50.0
) -> Dive:
    turn = cmath.exp(1j * random.uniform(0, math.tau))
    walls = [(turn * a, turn * b) for a, b in walls]
    sensors: list[Sensor] = [
        Compass(random),
        PressureSensor(random),
        DopplerLog(random, 0.02),
        ScanningSonar(random, walls, reach),
    ]
    return Dive(Vehicle([turn * point for point in route], 0.5, 0.1, 1.5, random), sensors, {}, duration, walls)


def harbour(random: np.random.Generator, false_ranges: float) -> Dive:
    """A loop round the pier of a harbour, with a scanning sonar, a DVL and an uncalibrated compass"""
    quay = [
        c + complex(*random.uniform(-3, 3, 2)) for c in (-20 - 20j, 60 - 32j, 115 - 18j, 118 + 72j, 45 + 84j, -22 + 70j)
    ]
    pier = [22 + 16j, 72 + 16j, 72 + 34j, 22 + 34j, 22 + 16j]
    return _among_walls(random, [93, 93 + 52j, 52j, 0], walls_along([*quay, quay[0]], pier), 640.0)


def canal(random: np.random.Generator, false_ranges: float) -> Dive:
    """The same vehicle in a winding canal of 20 km, where every wall is new"""
    course = np.cumsum(np.append(0, 80 * np.exp(0.45j * (-1) ** np.arange(250) * random.uniform(0.6, 1.2, 250))))
    banks = [np.append(-30, course[1:]) + side for side in (-16j, 16j)]
    return _among_walls(random, course[1:].tolist(), walls_along(*(bank.tolist() for bank in banks)), 1200.0)


def pen(random: np.random.Generator, false_ranges: float) -> Dive:
    """The same vehicle on a round inside a net pen, which a current may have pulled a few percent out of round"""
    radius, stand_off = random.uniform(15, 28), random.uniform(3, 7)
    centre, stretch = complex(radius - stand_off), 1 + max(random.uniform(-0.05, 0.05), 0.0)
    route = [2 * centre - point for point in ring(centre, radius - stand_off, 16)[1:]]
    return _among_walls(random, route, walls_along(ring(centre, radius, 180, stretch)), 400.0, 30.0)


def jetty(random: np.random.Generator, false_ranges: float) -> Dive:
    """The same vehicle round three rows of piles, with no wall in sight"""
    spacing, radius = random.uniform(4, 7), random.uniform(0.15, 0.4)
    piles = [ring(complex(5 + spacing * along, 4 + 6 * row), radius, 12) for along in range(8) for row in range(3)]
    length = 10 + 7 * spacing
    return _among_walls(random, [length, length + 20j, 20j, 0], walls_along(*piles), 400.0, 20.0)


def over_terrain(
    random: np.random.Generator,
    terrain: Terrain,
    route: list[complex],
    duration: float,
    descent_sigma: float = 28.0,
    beams: int = 128,
    altitude: float = 30.0,
    compass_errors: float = 0.3,
) -> Dive:
    """A dive along a route over any seabed, with a multibeam, a DVL, a compass and one fix at the start."""
    vehicle, sounder = Vehicle(route[1:], 1.5, 0.15, 2.0, random, route[0]), Sounder(random, terrain, beams, altitude)
    sounder.follow(vehicle)
    vehicle.depth = vehicle.wanted_depth or vehicle.depth
    sensors: list[Sensor] = [Compass(random, compass_errors), PressureSensor(random), DopplerLog(random)]
    return Dive(vehicle, [*sensors, DescentFix(random, descent_sigma), sounder], {}, duration)


def straight_across(random: np.random.Generator, terrain: Terrain, duration: float) -> Dive:
    """From near the middle of a map, on any heading."""
    low, high = terrain.bounds
    start = (low + high) / 2 + complex(*random.uniform(-0.15, 0.15, 2) * [(high - low).real, (high - low).imag])
    return over_terrain(random, terrain, [start, start + cmath.rect(1e6, random.uniform(0, math.tau))], duration)


def seabed(random: np.random.Generator, false_ranges: float) -> Dive:
    """A straight run over rolling seabed with a multibeam, after a descent that left the vehicle some 30 m off"""
    raster = make_seabed(random, sparse=False)
    return replace(straight_across(random, HeightMap(raster), 200.0), seabed=raster)


def plain(random: np.random.Generator, false_ranges: float) -> Dive:
    """The same over a plain with a few mounds"""
    raster = make_seabed(random, sparse=True)
    return replace(straight_across(random, HeightMap(raster), 400.0), seabed=raster)


def survey(random: np.random.Generator, false_ranges: float) -> Dive:
    """A multibeam survey that crosses its own path, with an unswung compass"""
    raster, route = (
        make_seabed(random, sparse=False),
        [0, 200, 200 + 100j, 100 + 100j, 100 - 100j, -100j, 100j, 200 + 20j],
    )
    return replace(over_terrain(random, HeightMap(raster), route, 720.0, 0.1, compass_errors=1.0), seabed=raster)


@dataclass
class _Only:
    """A sensor that works on a part of the route."""

    sensor: Sensor
    works: Callable[[float, complex], bool]

    def __post_init__(self) -> None:
        self.period = self.sensor.period

    def read(self, t: float, vehicle: Vehicle) -> Iterator[Event]:
        return self.sensor.read(t, vehicle) if self.works(t, vehicle.position) else iter(())


def voyage(random: np.random.Generator, false_ranges: float) -> Dive:
    """From a GPS fix in a harbour, out through a field of unsurveyed beacons, to open seabed that has a map"""
    home, raster = -800 - 150j, make_seabed(random, sparse=False)
    quays = (
        [150 + 45j, 150 - 30j, 60 - 38j, -25 - 25j, -28 + 85j, 60 + 92j, 150 + 85j],
        [-27 + 25j, 70 + 25j, 70 + 33j, -27 + 33j],
    )
    walls = walls_along(*([home + corner for corner in quay] for quay in quays))
    corners = (260 - 110j, 640 - 130j, 660 + 300j, 280 + 310j)
    beacons = {name: home + c + complex(*random.uniform(-30, 30, 2)) for name, c in zip("ABCD", corners, strict=True)}
    route = [110, 110 + 64j, 330 + 64j, 350 + 210j, 480 + 210j, 500 - 20j, 640 + 90j, 1100 + 200j, 1200 + 500j, 1e6]
    sensors: list[Sensor] = [
        Compass(random),
        PressureSensor(random),
        DopplerLog(random, 0.01),
        _Only(Gps(random), lambda t, place: t <= 10),
        _Only(ScanningSonar(random, walls), lambda t, place: (place - home).real < 180),
        _Only(
            Ranger(random, beacons, BEACON_DEPTH, 0.75, 0.5, 0.01, false_ranges),
            lambda t, place: 150 < (place - home).real < 800,
        ),
        _Only(Sounder(random, HeightMap(raster), 64, 60.0), lambda t, place: (place - home).real > 850),
    ]
    vehicle = Vehicle([home + point for point in route], 1.5, 0.15, 1.5, random, home)
    return Dive(vehicle, sensors, beacons, 1300.0, walls, raster, local_frame(*Gps.ORIGIN))


def _lawnmower(random: np.random.Generator, depth: float) -> tuple[Dive, list[complex]]:
    """A survey of 8 to 10 minutes with no aid yet, and the corners of its area."""
    duration, speed = float(random.integers(480, 601)), random.uniform(0.8, 2.0)
    turn_rate, leg = random.uniform(0.12, 0.25), speed * random.uniform(50, 130)
    spacing = 1j * max(random.uniform(15, 40), 3 * speed / turn_rate) * (1 if random.random() < 0.5 else -1)
    legs = math.ceil(speed * duration / (leg + abs(spacing))) + 1
    start, turn = complex(*random.uniform(-100, 100, 2)), cmath.exp(1j * random.uniform(0, math.tau))
    ends = [n * spacing + along for n in range(legs) for along in ((leg, 0) if n % 2 else (0, leg))]
    vehicle = Vehicle([start + turn * end for end in ends[1:]], speed, turn_rate, depth, random, start)
    sensors: list[Sensor] = [MagneticCompass(random), PressureSensor(random), BoltedDvl(random)]
    width = (legs - 1) * spacing
    return Dive(vehicle, sensors, {}, duration), [start + turn * corner for corner in (0, leg, leg + width, width)]


def everyday(random: np.random.Generator, false_ranges: float) -> Dive:
    """An everyday survey with a DVL and a compass, and GPS either throughout or only before and after"""
    dive, _ = _lawnmower(random, SURFACE_DEPTH)
    submerged = random.uniform(60, 150), dive.duration - random.uniform(60, 120)
    dive.sensors.append(MastGps(random, submerged if random.random() < 0.5 else (0.0, 0.0)))
    return dive


def everyday_beacons(random: np.random.Generator, false_ranges: float) -> Dive:
    """The same survey among four surveyed beacons, with ranges or travel times and no GPS"""
    dive, corners = _lawnmower(random, SURVEY_DEPTH)
    middle, reach = sum(corners) / 4, math.sqrt(3) * SURVEY_SIGMA
    for name, corner in zip("ABCD", corners, strict=True):
        outward = cmath.rect(random.uniform(30, 100), cmath.phase(corner - middle) + random.uniform(-0.5, 0.5))
        dive.beacons[name] = corner + outward
        dive.surveyed[name] = corner + outward + complex(*random.uniform(-reach, reach, 2))
    ranger = Transceiver(random, dive.beacons, BEACON_DEPTH, false_ranges)
    dive.sensors.append(ranger if random.random() < 0.5 else Interrogator(ranger, dive.beacons))
    return dive


def everyday_usbl(random: np.random.Generator, false_ranges: float) -> Dive:
    """A descent of 60 to 100 m with no bottom lock, then a survey, all under a ship's USBL"""
    dive, corners = _lawnmower(random, SURFACE_DEPTH)
    compass, pressure, dvl = dive.sensors
    ship = corners[0] + cmath.rect(random.uniform(20, 50), random.uniform(0, math.tau))
    return replace(dive, sensors=[compass, pressure, ShipUsbl(random, ship), Descent(dvl, random.uniform(60, 100))])


def escort(random: np.random.Generator, false_ranges: float) -> Dive:
    """The everyday survey with GPS at the launch only, ranging to a boat that circles overhead"""
    dive, _ = _lawnmower(random, SURFACE_DEPTH)
    dive.sensors += [MastGps(random, (20.0, math.inf)), Escort(random, false_ranges)]
    return dive


def fleet(random: np.random.Generator, false_ranges: float) -> Dive:
    """Two vehicles that wander among four unknown beacons, each with its own dead reckoning. The truth is a's"""
    beacons = lbl(random, false_ranges).beacons
    routes = [(np.mean(list(beacons.values())) + random.normal(0, 110, 24).view(complex)).tolist() for _ in "ab"]
    a, b = (Vehicle(route, 1.5, 0.15, 0.0, random, start) for start, *route in routes)
    members = [FleetMember(random, name, beacons, false_ranges, own) for name, own in (("a", None), ("b", b))]
    return Dive(a, [*members], beacons, 600.0)


def usual_false_ranges(scenario: str) -> float:
    return 0.1 if scenario == "dive-beacons" else 0.3


SCENARIOS: dict[str, Callable[[np.random.Generator, float], Dive]] = {
    scenario.__name__: scenario
    for scenario in (
        lbl,
        straight,
        transponders,
        boxin,
        room,
        harbour,
        canal,
        pen,
        jetty,
        seabed,
        plain,
        survey,
        voyage,
    )
} | {"dive": everyday, "dive-beacons": everyday_beacons, "dive-usbl": everyday_usbl, "escort": escort, "fleet": fleet}
