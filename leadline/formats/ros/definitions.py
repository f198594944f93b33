"""The fields of the marine message types, for bags that store no definitions, as those before ROS 2 Iron do."""

_HEADER, _VECTOR = "std_msgs/Header header", "geometry_msgs/Vector3"
_PING = f"{_HEADER}, PingInfo ping_info"
_BEAMS = "float64 altitude, DVLBeam[] beams, bool velocity_valid, int64 status"
_VELOCITY = f"{_HEADER}, float64 time, {_VECTOR} velocity, float64 fom"
_TIMES = "int64 time_of_validity, int64 time_of_transmission"

PARTS = {
    "marine_acoustic_msgs/msg/PingInfo": (
        "float32 frequency, float32 sound_speed, float32[] tx_beamwidths, float32[] rx_beamwidths"
    ),
    "marine_acoustic_msgs/msg/DetectionFlag": "uint8 flag",
    "marine_acoustic_msgs/msg/SonarImageData": "bool is_bigendian, uint32 dtype, uint32 beam_count, uint8[] data",
    "dvl_msgs/msg/DVLBeam": "int64 id, float64 velocity, float64 distance, float64 rssi, float64 nsd, bool valid",
}
LAYOUTS = {
    "marine_acoustic_msgs/msg/Dvl": [
        f"{_HEADER}, uint8 velocity_mode, uint8 dvl_type, {_VECTOR} velocity, float64[9] velocity_covar, "
        "float64 altitude, float64 course_gnd, float64 speed_gnd, uint8 num_good_beams, float32 sound_speed, "
        f"bool beam_ranges_valid, bool beam_velocities_valid, {_VECTOR}[4] beam_unit_vec, float64[4] range, "
        "float32[4] range_covar, float32[4] beam_quality, float32[4] beam_velocity, float32[4] beam_velocity_covar"
    ],
    "marine_acoustic_msgs/msg/SonarRanges": [
        f"{_PING}, DetectionFlag[] flags, float32[] transmit_delays, float32[] intensities, "
        f"{_VECTOR}[] beam_unit_vec, float32[] ranges"
    ],
    "marine_acoustic_msgs/msg/SonarDetections": [
        f"{_PING}, DetectionFlag[] flags, float32[] two_way_travel_times, float32[] tx_delays, "
        "float32[] intensities, float32[] tx_angles, float32[] rx_angles"
    ],
    "marine_acoustic_msgs/msg/RawSonarImage": [
        f"{_PING}, float32 sample_rate, uint32 samples_per_beam, uint32 sample0, float32[] tx_delays, "
        "float32[] tx_angles, float32[] rx_angles, SonarImageData image"
    ],
    "ping360_sonar_msgs/msg/SonarEcho": [
        f"{_HEADER}, float32 angle, uint8 gain, uint16 number_of_samples, uint16 transmit_frequency, "
        "uint16 speed_of_sound, uint8 range, uint8[] intensities"
    ],
    # Its driver has gained fields over the years. The layout that fits a message exactly is taken.
    "dvl_msgs/msg/DVL": [
        f"{_VELOCITY}, {_BEAMS}, string form",
        f"{_VELOCITY}, float64[] covariance, {_BEAMS}, string form",
        f"{_VELOCITY}, float64[] covariance, {_BEAMS}, {_TIMES}, string form",
        f"{_HEADER}, float64 time, {_TIMES}, {_VECTOR} velocity, float64 fom, float64[] covariance, "
        f"{_BEAMS}, string form",
    ],
}
