import math

import pynmeagps
import pytest
from pymavlink.dialects.v20 import ardupilotmega
from pyproj import Geod

from leadline.devices import nmea
from leadline.devices.mavlink import Codec
from leadline.devices.position import carried
from leadline.messages import Pose


def test_a_position_is_carried_forward_along_its_true_course():
    pose = Pose(0, 0, 0, 5, 0.3, 1, 0, 1, True, latitude=60.0, longitude=179.99999, true_heading=0.3 + math.pi / 2)
    now = carried(pose, 2 + 0j, 1.5)
    course, _, distance = Geod(ellps="WGS84").inv(pose.longitude, pose.latitude, *now.place[::-1])
    assert (course, distance, now.velocity) == pytest.approx((90, 3, 2j), abs=1e-3)
    assert now.sigma > carried(pose, 2 + 0j, 0.0).sigma == 1


def test_gps_input_holds_the_velocity_and_does_not_disown_it():
    (packet,) = ardupilotmega.MAVLink(None).parse_buffer(Codec().gps_input(1.7e9, (1.0, 2.0), 0.5, 0.75 - 0.25j))
    assert (packet.vn, packet.ve) == (0.75, -0.25)
    assert not packet.ignore_flags & ardupilotmega.GPS_INPUT_IGNORE_FLAG_VEL_HORIZ


def test_rmc_and_vtg_as_another_library_reads_them():
    rmc, vtg = map(pynmeagps.NMEAReader.parse, (nmea.rmc(1.7e9, (-33.5, -70.25), -1j), nmea.vtg(-1j)))
    assert (rmc.status, str(rmc.date), str(rmc.time)) == ("A", "2023-11-14", "22:13:20")
    assert (rmc.lat, rmc.lon, rmc.cog, rmc.spd) == pytest.approx((-33.5, -70.25, 270, 1.944))
    assert (vtg.cogt, vtg.sogn, vtg.sogk) == (270, 1.944, 3.6)
    assert pynmeagps.NMEAReader.parse(nmea.rmc(1.7e9, None, None)).status == "V"
