"""The everyday dive through fused-nav, on tracks that can be worked out by hand."""

import numpy as np
import pytest

import leadline
from leadline.messages import Attitude, Depth, Dvl, Fix

SPEED, CURRENT = 1.0, 0.2 - 0.1j


def square(current=0j, seconds=800):
    """Times, headings and places of a vehicle that turns a quarter every 100 s."""
    t = np.arange(0, seconds, 0.5)
    heading = np.pi / 2 * (t // 100 + np.clip((t % 100 - 90) / 10, 0, 1))
    velocity = SPEED * np.exp(1j * heading) + current
    return t, heading, np.append(0, np.cumsum(velocity[1:] + velocity[:-1]) / 4)


def replay(events):
    return leadline.replay("fused-nav", sorted(events, key=lambda event: event[1].t))


def sensors(t, heading, random, sideways=0.01, span=(0, np.inf), reference="bottom"):
    for now, angle in zip(t.tolist(), heading.tolist(), strict=True):
        yield "attitude", Attitude(now, (angle + random.normal(0, 0.005)) % (2 * np.pi), sigma=0.005)
        if span[0] <= now <= span[1]:
            speeds = random.normal([SPEED, 0, 0], [0.01, sideways, sideways]).tolist()
            yield "dvl", Dvl(now, *speeds, sigma=0.01, reference=reference)


def fixes(t, places, random, topic="fix", sigma=0.5, **more):
    for now, place in zip(t.tolist(), places.tolist(), strict=True):
        yield topic, Fix(now, *random.normal([place.real, place.imag], sigma).tolist(), sigma=sigma, **more)


def errors(track, t, places):
    return abs(track["north"] + 1j * track["east"] - np.interp(track["t"], t, places))


@pytest.mark.parametrize(("sideways", "reference"), [(0.01, "water"), (0.0, "bottom")])
def test_water_track_or_forward_speed_alone_reveals_the_current(sideways, reference):
    (t, heading, places), random = square(CURRENT), np.random.default_rng(0)
    heard = (t % 200 < 30) & (t % 2 == 0)
    result = replay(
        [*sensors(t, heading, random, sideways, reference=reference), *fixes(t[heard], places[heard], random)]
    )
    current = result["current"]
    assert abs(current["north"] + 1j * current["east"] - CURRENT).max() < 0.05 and (current["sigma_north"] < 0.05).all()
    assert np.median(errors(result["smoothed"], t, places)) < 1.5


def test_fixes_before_the_first_velocity_and_after_the_last_are_on_the_track():
    (t, heading, places), random = square(), np.random.default_rng(0)
    heard = ((t < 150) | (t > 650)) & (t % 2 == 0)
    result = replay([*sensors(t, heading, random, span=(160, 640)), *fixes(t[heard], places[heard], random)])
    smoothed = result["smoothed"]
    assert smoothed["t"][0] == 0 and smoothed["t"][-1] >= 798 and errors(smoothed, t, places).max() < 3
    assert (result["fixes"]["verdict"] == "inlier").mean() > 0.97


def test_converged_outlasts_the_fixes_until_dead_reckoning_is_too_loose():
    t, random = np.arange(0, 600, 0.5), np.random.default_rng(0)
    track = replay([*sensors(t, 0 * t, random), *fixes(t[:120], t[:120] + 0j, random)])["trajectory"]
    assert track["converged"][(track["t"] > 10) & (track["t"] < 240)].all() and not track["converged"][-1]


def test_usbl_fixes_come_late_jump_and_give_the_depth_and_each_gets_its_verdict():
    (t, heading, places), random = square(), np.random.default_rng(0)
    heard, jumps = t[::8], np.zeros(200, complex)
    jumps[60:64] = 50
    events = [*sensors(t, heading, random), *fixes(heard + 2, places[::8] + jumps, random, "usbl", 1.5, depth=300.0)]
    result = replay([*events, ("usbl", Fix(401.0, 900.0, 0.0, valid=False))])
    verdicts = result["fixes"]
    assert np.flatnonzero(verdicts["verdict"] == "outlier").tolist() == [60, 61, 62, 63]
    assert verdicts["residual_north"][60:64].astype(float) == pytest.approx(50, abs=6)
    assert np.median(errors(result["smoothed"], t, places)) < 1 and result["smoothed"]["depth"] == pytest.approx(
        300, abs=2
    )
    (late,) = (one for one in result.summary["diagnoses"] if one["code"] == "clock_offset")
    assert late["about"] == "usbl" and late["value"] == pytest.approx(-2, abs=0.5)
    assert result.summary["nodes"]["local"]["counts"]["marked invalid"] == 1


def test_gps_and_usbl_in_degrees_share_one_frame():
    t, random = np.arange(0, 200, 0.5), np.random.default_rng(0)
    degrees = [
        (now, 45 + (now + random.normal(0, 0.5)) / 111_132, 7 + random.normal(0, 0.5) / 78_847)
        for now in t[::4].tolist()
    ]
    placed = [("fix" if now < 50 else "usbl", Fix(now, None, None, a, b, 0.5)) for now, a, b in degrees]
    result = replay([*sensors(t, 0 * t, random), ("depth", Depth(0.0, 0.0)), *placed])
    assert set(result["fixes"]["sensor"]) == {"gps", "usbl"} and (result["fixes"]["verdict"] == "inlier").all()
    assert result["smoothed"]["latitude"][-1] == pytest.approx(45 + 199.5 / 111_132, abs=2e-5)
