"""Faults: each spoils the messages of a finished dive, and says what an estimator should make of it."""

import cmath
import math
import zlib
from collections import Counter
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Literal

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.random import Generator

from leadline.errors import LeadlineError, suggest
from leadline.navigation.geometry import wrap
from leadline.simulation.flown import OUTAGE, READINGS, Flown
from leadline.simulation.scenarios import SCENARIOS
from leadline.simulation.sensors import Interrogator
from leadline.streams.messages import TOPICS, Attitude, Depth, Dvl, Fix, Message, Multibeam, Odometry, Range, Sonar, Tof

LEAST_DURATION = 60.0  # s; a shorter dive has no room for a fault to begin and be seen
SOUND_SHARE = 0.2  # of the dives that `any` draws
_SOUNDED = 10.0  # s of pings, which show a misfit with the map
_CLEAR_SHARE = 0.07  # of spoilt rows: safely above the 5% at which `outliers` is due


class Expected(Struct, frozen=True):
    """The first diagnosis. `code` may list several, between bars; a `value` is right to `within`."""

    code: str
    about: str
    value: float | None = None
    within: float | None = None


class Fault(Struct, frozen=True):
    """What truth/fault.json holds. `seen` is when the fault can first be seen, or None if it never can."""

    size: float
    unit: str
    onset: float
    seen: float | None
    diagnosis: Expected | Literal["none", "any"] = "any"
    kind: str = ""


def _size(random: Generator, least: float, most: float) -> float:
    """As likely in each octave."""
    return least * math.pow(most / least, random.random())


def _signed(random: Generator, least: float, most: float) -> float:
    return _size(random, least, most) * (1 if random.random() < 0.5 else -1)


def _vector(random: Generator, least: float, most: float) -> complex:
    return cmath.rect(_size(random, least, most), random.uniform(0, math.tau))


def _midway(dive: Flown, random: Generator) -> float:
    return float(round(random.uniform(0.2, 0.6) * dive.duration))


def _rows(code: str, about: str, count: int) -> Expected:
    """A few rows go by before a repeat can be told from chance."""
    return Expected(code, about, count, 5 + 0.15 * count)


def _moved(fix: Fix, by: complex) -> Fix:
    assert fix.north is not None
    assert fix.east is not None
    return replace(fix, north=fix.north + by.real, east=fix.east + by.imag)


def _level(dvl: Dvl, factor: complex, plus: complex = 0j) -> Dvl:
    velocity = factor * complex(dvl.forward, dvl.starboard) + plus
    return replace(dvl, forward=velocity.real, starboard=velocity.imag) if dvl.valid else dvl


def _turn_compass(dive: Flown, error: Callable[[float], float], onset: float) -> float | None:
    dive.change("attitude", Attitude, lambda row: replace(row, heading=(row.heading + error(row.t)) % math.tau), onset)
    return dive.seen_in_reckoning(np.exp(1j * np.array([error(t) for t in dive.t])), onset)


def none(dive: Flown, random: Generator) -> Fault:
    """Nothing is wrong"""
    return Fault(0.0, "", 0.0, 0.0, "none")


def fix_bursts(dive: Flown, random: Generator) -> Fault:
    """Some fixes are wild, and bursts of them agree on a wrong place"""
    fixes = dive.rows("fix", Fix)
    first, wild_share = int(random.uniform(0.05, 0.4) * len(fixes)), random.uniform(0.03, 0.15)
    errors = {n: _vector(random, 15, 300) for n in range(first, len(fixes)) if random.random() < wild_share}
    for start in [first, *random.integers(first, len(fixes), len(fixes) // 70).tolist()]:
        burst = range(start, min(start + int(random.integers(3, 12)), len(fixes)))
        errors |= dict.fromkeys(burst, _vector(random, 15, 80))
    dive.topics["fix"] = [_moved(fix, errors.get(n, 0j)) for n, fix in enumerate(fixes)]
    share, onset = len(errors) / len(fixes), fixes[first].t
    fault = Fault(share, "of the rows", onset, dive.seen_in_rows("fix", onset))
    return replace(fault, diagnosis=Expected("outliers", "fix", share, 0.05)) if share > _CLEAR_SHARE else fault


def frozen_fix(dive: Flown, random: Generator) -> Fault:
    """The receiver repeats its last position for a while"""
    midway = _midway(dive, random)
    last = [fix for fix in dive.rows("fix", Fix) if fix.t <= midway][-1]
    onset = last.t + 1
    times = np.arange(onset, min(onset + _size(random, 30, 300), dive.duration)).tolist()
    dive.drop("fix", onset, times[-1] + 1)
    dive.topics["fix"] += [replace(last, t=t) for t in times]
    return Fault(len(times), "s", onset, times[READINGS - 1], _rows("frozen", "fix", len(times)))


def remembered_fix(dive: Flown, random: Generator) -> Fault:
    """The first fixes are of the place where the receiver was last on; seen when true ones contradict them"""
    away, end = _vector(random, 50, 5000), float(random.integers(3, 21))
    remembered, jitter = _moved(dive.rows("fix", Fix)[0], away), random.choice([0.0, 0.3])
    dive.change(
        "fix", Fix, lambda fix: _moved(replace(remembered, t=fix.t), complex(*random.normal(0, jitter, 2))), end=end
    )
    return Fault(abs(away), "m", 0.0, dive.seen_in_rows("fix", end))


def surfacing_jump(dive: Flown, random: Generator) -> Fault:
    """The first fixes after an outage agree on a wrong place"""
    if np.diff(dive.times("fix")).max() <= OUTAGE:
        dive.drop("fix", random.uniform(0.2, 0.4) * dive.duration, random.uniform(0.6, 0.75) * dive.duration)
    t = dive.times("fix")
    onset, jump = float(t[np.diff(t).argmax() + 1]), _vector(random, 15, 100)
    end = onset + int(random.integers(3, 13))
    dive.change("fix", Fix, lambda fix: _moved(fix, jump), onset, end)
    seen = dive.seen_in_track(np.where((t >= onset) & (t < end), jump, 0j), onset)
    return Fault(abs(jump), "m", onset, seen or dive.seen_in_rows("fix", end))


def clock(dive: Flown, random: Generator) -> Fault:
    """The aid's clock is off; on a straight leg that is only a shift, so it is seen after a turn"""
    late = round(_signed(random, 3, 30), 2)
    rows = (replace(row, t=round(row.t + late, 2)) for row in dive.rows(dive.aid, Message))
    dive.topics[dive.aid] = [row for row in rows if 0 <= row.t <= dive.duration]
    t = dive.times(dive.aid)
    seen = dive.seen_in_track(dive.place_at(t - late) - dive.place_at(t))
    return Fault(late, "s", 0.0, seen, Expected("clock_offset", dive.aid, -late, 0.5 + 0.05 * abs(late)))


def declination(dive: Flown, random: Generator) -> Fault:
    """Every heading is off by one angle, beyond what an ordinary compass does"""
    degrees = _signed(random, 10, 180)
    seen = _turn_compass(dive, lambda t: -math.radians(degrees), 0.0)
    errors = (dive.heading_at(row.t) - row.heading for row in dive.rows("attitude", Attitude))
    mean = cmath.phase(sum(cmath.exp(1j * error) for error in errors))
    return Fault(degrees, "degrees", 0.0, seen, Expected("heading_offset", "attitude", mean, math.radians(4)))


def turned_dvl(dive: Flown, random: Generator) -> Fault:
    """The DVL is mounted at an angle, which is often a multiple of 45 degrees"""
    degrees = _signed(random, 10, 180)
    if random.random() < 0.5:
        degrees = math.copysign(45 * math.ceil(abs(degrees) / 45), degrees)
    yaw = math.radians(degrees)
    dive.change("dvl", Dvl, lambda row: _level(row, cmath.exp(-1j * yaw)))
    seen = dive.seen_in_reckoning(cmath.exp(-1j * yaw))
    return Fault(degrees, "degrees", 0.0, seen, Expected("mounting", "dvl", yaw, math.radians(3)))


def dvl_scale(dive: Flown, random: Generator) -> Fault:
    """The DVL's speeds are off by a factor, of 1.08 to 2 either way"""
    factor = math.exp(_signed(random, math.log(1.08), math.log(2)))
    dive.change("dvl", Dvl, lambda row: replace(_level(row, factor), down=factor * row.down))
    expected = Expected("speed_scale", "dvl", 1 / factor, 0.035 / factor)
    return Fault(factor, "times", 0.0, dive.seen_in_reckoning(factor), expected)


def dvl_garbage(dive: Flown, random: Generator) -> Fault:
    """The DVL calls valid a run of sentinels, scattered zeros, and perhaps a wild first row"""
    start, length = _midway(dive, random), random.uniform(0.06, 0.12) * dive.duration
    sentinel, zero_share = float(random.choice([9.999, -9.999, -32.768, 99.99])), random.uniform(0.02, 0.08)

    def spoilt(row: Dvl) -> Dvl:
        if row.t < start + length:
            return Dvl(row.t, sentinel, sentinel, sentinel, row.sigma)
        return Dvl(row.t, 0.0, 0.0, 0.0, row.sigma) if random.random() < zero_share else row

    dive.change("dvl", Dvl, spoilt, start)
    onset = 0.0 if random.random() < 0.5 else start
    if not onset:
        wild = _vector(random, 4, 20)
        dive.topics["dvl"][0] = replace(dive.rows("dvl", Dvl)[0], forward=wild.real, starboard=wild.imag, valid=True)
    return Fault(length, "s", onset, dive.seen_in_rows("dvl", onset), Expected("outliers|frozen", "dvl"))


def enu(dive: Flown, random: Generator) -> Fault:
    """Headings run anticlockwise from east, and the body's axes are forward, port and up"""
    dive.change(
        "attitude", Attitude, lambda row: replace(row, heading=wrap(math.pi / 2 - row.heading), pitch=-row.pitch)
    )
    dive.change("dvl", Dvl, lambda row: replace(row, starboard=-row.starboard, down=-row.down))
    seen = dive.seen_in_reckoning(1j * np.exp(-2j * dive.headings))
    return Fault(0.0, "", 0.0, seen, Expected("axes", "attitude"))


def _odometry(dive: Flown, random: Generator) -> list[Message]:
    """What a vehicle logs that integrates its own DVL and gyro."""
    scale, sigma, sigma_turn = 1 + random.uniform(-0.02, 0.02), 0.01, 0.002
    rows: list[Message] = []
    for before, now in pairwise(range(len(dive.t))):
        step = scale * (dive.track[now] - dive.track[before]) * cmath.exp(-1j * dive.headings[before])
        motion = step.real, step.imag, dive.headings[now] - dive.headings[before]
        forward, starboard, turn = random.normal(motion, [sigma, sigma, sigma_turn]).tolist()
        rows.append(Odometry(float(dive.t[now]), forward, starboard, turn, sigma, sigma_turn))
    return rows


def copies(dive: Flown, random: Generator) -> Fault:
    """Each row of the motion sensor is logged twice. Half of the vehicles with a DVL log it as odometry"""
    if "dvl" in dive.topics and not dive.topics.keys() & {"multibeam", "sonar"} and random.random() < 0.5:
        del dive.topics["dvl"]
        dive.topics["odometry"] = _odometry(dive, random)
    topic = "dvl" if "dvl" in dive.topics else "odometry"
    onset = 0.0 if random.random() < 0.5 else _midway(dive, random)
    seen, again = dive.seen_in_rows(topic, onset), [row for row in dive.topics[topic] if row.t >= onset]
    dive.topics[topic] += again
    return Fault(len(again), "rows", onset, seen, _rows("duplicates", topic, len(again)))


def pause(dive: Flown, random: Generator) -> Fault:
    """Every input stops while the vehicle goes on; seen when they come back"""
    onset, length = _midway(dive, random), random.uniform(0.05, 0.25) * dive.duration
    for topic in dive.topics.keys() & TOPICS:
        dive.drop(topic, onset, onset + length)
    return Fault(length, "s", onset, onset + length)


def range_offset(dive: Flown, random: Generator) -> Fault:
    """The beacons' turnaround is longer than declared, or for ranges was forgotten"""
    metres = _size(random, 6, 100)
    if dive.aid == "tof":
        dive.change("tof", Tof, lambda row: replace(row, tof=row.tof + 2 * metres / Interrogator.SOUND_SPEED))
    else:
        dive.change("range", Range, lambda row: replace(row, range=row.range + metres))
    seen = dive.seen_in_ranges(dive.beacons, metres)
    return Fault(metres, "m", 0.0, seen, Expected("range_offset", dive.aid, -metres, 2.0))


def misplaced_beacon(dive: Flown, random: Generator) -> Fault:
    """One beacon is not where the file says"""
    name, error = str(random.choice(list(dive.surveyed))), _vector(random, 10, 80)
    dive.surveyed[name] += error
    expected = Expected("beacon_misplaced", name, abs(error), 2 + 0.15 * abs(error))
    return Fault(abs(error), "m", 0.0, dive.seen_in_ranges(dive.surveyed), expected)


def frozen_compass(dive: Flown, random: Generator) -> Fault:
    """The attitude sensor repeats its last row for a while"""
    onset, length = _midway(dive, random), _size(random, 30, 300)
    last = [row for row in dive.rows("attitude", Attitude) if row.t < onset][-1]
    count = dive.change("attitude", Attitude, lambda row: replace(last, t=row.t), onset, onset + length)
    return Fault(length, "s", onset, dive.seen_in_rows("attitude", onset), _rows("frozen", "attitude", count))


def compass_jump(dive: Flown, random: Generator) -> Fault:
    """The headings jump in mid-dive, and stay off"""
    onset, degrees = _midway(dive, random), _signed(random, 10, 90)
    return Fault(degrees, "degrees", onset, _turn_compass(dive, lambda t: math.radians(degrees), onset))


def compass_drift(dive: Flown, random: Generator) -> Fault:
    """The headings drift from mid-dive on, as when a heading filter loses its magnetometer"""
    onset, rate = _midway(dive, random), _signed(random, 3, 20)
    seen = _turn_compass(dive, lambda t: math.radians(rate) * (t - onset) / 60, onset)
    return Fault(rate, "degrees a minute", onset, seen)


def water_track(dive: Flown, random: Generator) -> Fault:
    """From mid-dive on the DVL tracks the water, in a current, and calls it the bottom"""
    onset, current = _midway(dive, random), _vector(random, 0.15, 0.6)
    dive.change("dvl", Dvl, lambda row: _level(row, 1, -current * cmath.exp(-1j * dive.heading_at(row.t))), onset)
    return Fault(abs(current), "m/s", onset, dive.seen_in_reckoning(1, onset, current))


def map_datum(dive: Flown, random: Generator) -> Fault:
    """The map's depths count from a datum that lies metres from the surface"""
    metres = _signed(random, 5, 20)
    dive.change("depth", Depth, lambda row: replace(row, depth=row.depth - metres))
    return Fault(metres, "m", 0.0, _SOUNDED, Expected("depth_offset", "depth", metres, 1.5))  # the tide is in it too


def map_north(dive: Flown, random: Generator) -> Fault:
    """Headings are magnetic, over a map"""
    degrees = _signed(random, 8, 20)
    angle = math.radians(degrees)
    dive.change("attitude", Attitude, lambda row: replace(row, heading=(row.heading - angle) % math.tau))
    return Fault(degrees, "degrees", 0.0, _SOUNDED, Expected("heading_offset", "attitude", angle, math.radians(4)))


def sonar_roll(dive: Flown, random: Generator) -> Fault:
    """The multibeam is mounted off in roll"""
    degrees = _signed(random, 0.5, 3)
    dive.change("multibeam", Multibeam, lambda ping: replace(ping, angles=ping.angles + math.radians(degrees)))
    return Fault(degrees, "degrees", 0.0, _SOUNDED)


def refraction(dive: Flown, random: Generator) -> Fault:
    """The speed of sound at the multibeam's head is off, which bends the swath"""
    share = _signed(random, 0.01, 0.03)
    dive.change(
        "multibeam",
        Multibeam,
        lambda ping: replace(ping, angles=np.arcsin(((1 + share) * np.sin(ping.angles)).clip(-1, 1))),
    )
    return Fault(100 * share, "percent", 0.0, _SOUNDED)


def sonar_clutter(dive: Flown, random: Generator) -> Fault:
    """Fish, swimmers or bubbles: strong echoes that fill a few beams each, and are gone by the next sweep"""
    rate, shoals = _size(random, 0.05, 0.5), list[tuple[float, float, int]]()

    def spoilt(beam: Sonar) -> Sonar:
        if random.random() < rate:
            shoals.append((random.uniform(0.1, 1), random.uniform(60, 220), int(random.integers(1, 9))))
        level, along = beam.echoes.astype(float), np.linspace(0, 1, len(beam.echoes))
        for place, strength, _ in shoals:
            level += strength * np.exp(-0.5 * ((along - place - random.normal(0, 0.004)) / 0.008) ** 2)
        shoals[:] = [(place, strength, beams - 1) for place, strength, beams in shoals if beams > 1]
        return replace(beam, echoes=level.clip(0, 255).astype(np.uint8))

    dive.change("sonar", Sonar, spoilt)
    return Fault(rate, "objects a beam", 0.0, 0.0)


def no_dvl(dive: Flown, random: Generator) -> Fault:
    """The vehicle has a compass and a scanning sonar, but no DVL"""
    del dive.topics["dvl"]
    return Fault(0.0, "", 0.0, 0.0)


FAULTS: dict[str, tuple[Callable[[Flown, Generator], Fault], set[str]]] = {
    "none": (none, set()),
    "fix-bursts": (fix_bursts, {"fixes in metres"}),
    "frozen-fix": (frozen_fix, {"fixes in metres"}),
    "remembered-fix": (remembered_fix, {"fixes in metres"}),
    "surfacing-jump": (surfacing_jump, {"fixes in metres"}),
    "fix-clock": (clock, {"fixes in metres"}),
    "declination": (declination, {"a compass", "an aid"}),
    "turned-dvl": (turned_dvl, {"a DVL", "an aid"}),
    "dvl-scale": (dvl_scale, {"a DVL", "an aid"}),
    "dvl-garbage": (dvl_garbage, {"a DVL"}),
    "enu": (enu, {"a compass", "a DVL", "an aid"}),
    "copies": (copies, {"a DVL or odometry"}),
    "pause": (pause, set()),
    "range-clock": (clock, {"ranges", "a DVL or odometry"}),
    "range-offset": (range_offset, {"ranges"}),
    "misplaced-beacon": (misplaced_beacon, {"surveyed beacons"}),
    "frozen-compass": (frozen_compass, {"a compass"}),
    "compass-jump": (compass_jump, {"a compass", "an aid"}),
    "compass-drift": (compass_drift, {"a compass", "an aid"}),
    "water-track": (water_track, {"a DVL", "an aid"}),
    "map-datum": (map_datum, {"a multibeam"}),
    "map-north": (map_north, {"a multibeam"}),
    "sonar-roll": (sonar_roll, {"a multibeam"}),
    "refraction": (refraction, {"a multibeam"}),
    "sonar-clutter": (sonar_clutter, {"a scanning sonar"}),
    "no-dvl": (no_dvl, {"a scanning sonar", "a DVL"}),
}
"""Each kind, with what it needs of a scenario."""


@cache
def _equipment(scenario: str) -> frozenset[str]:
    dive = SCENARIOS[scenario](np.random.default_rng(0), 0.0)
    counts = Counter(topic for topic, row in dive.until(OUTAGE) if not isinstance(row, Fix) or row.north is not None)
    steady = {topic for topic, count in counts.items() if count >= READINGS}
    has = {
        "fixes in metres": steady & {"fix"},
        "ranges": steady & {"range", "tof"},
        "an aid": steady & {"fix", "range", "tof"},
        "a compass": steady & {"attitude"},
        "a DVL": steady & {"dvl"},
        "a DVL or odometry": steady & {"dvl", "odometry"},
        "a multibeam": steady & {"multibeam"},
        "a scanning sonar": steady & {"sonar"},
        "surveyed beacons": set(dive.surveyed),
    }
    return frozenset(name for name, found in has.items() if found)


def kinds_for(scenario: str) -> list[str]:
    return [kind for kind, (_, needs) in FAULTS.items() if needs <= _equipment(scenario)]


def check_fault(scenario: str, kind: str, duration: float | None) -> None:
    if kind != "any" and kind not in FAULTS:
        raise LeadlineError(f"unknown fault '{kind}': {suggest(kind, [*FAULTS, 'any'])}")
    if kind != "any" and (missing := FAULTS[kind][1] - _equipment(scenario)):
        other = next(name for name in ("dive", "dive-beacons", "seabed", "harbour") if kind in kinds_for(name))
        raise LeadlineError(
            f"the fault {kind} needs {' and '.join(sorted(missing))}, which the scenario {scenario} lacks: "
            f"simulate {other}, or choose from {', '.join(kinds_for(scenario))}"
        )
    if kind != "none" and duration is not None and duration < LEAST_DURATION:
        raise LeadlineError(f"a dive with a fault lasts at least {LEAST_DURATION:.0f} s: raise the duration")


def spoil(dive: Flown, scenario: str, kind: str, seed: int) -> Fault:
    """The dive under a fault is the seed's sound dive, and `any` spoils it just as the kind that it draws would."""

    def generator(purpose: str) -> Generator:
        return np.random.default_rng([seed, zlib.crc32(f"{scenario} {purpose}".encode())])

    if kind == "any":
        random, faulty = generator(kind), [kind for kind in kinds_for(scenario) if kind != "none"]
        kind = "none" if random.random() < SOUND_SHARE else str(random.choice(faulty))
    fault = FAULTS[kind][0](dive, generator(kind))
    return replace(fault, kind=kind, diagnosis="any" if fault.seen is None else fault.diagnosis)
