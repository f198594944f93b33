leadline: 1
doc: Navigate among surveyed beacons, starting from nothing. Uses odometry, or DVL and attitude, if there is any.

params:
  beacons: {default: null, doc: "A CSV file with beacon, north, east, and perhaps depth and sigma"}
  method: {default: ekf, doc: "ekf, particles or grid"}
  beacon_depth: {default: null, doc: "Depth of the beacons in m, where the file gives none"}
  calibration: {default: null, doc: "calibration.csv from beacon-calibration, for tables of the ranges' errors"}
  sound_speed: {default: 1500.0, doc: "For travel times, m/s"}
  turnaround: {default: null, doc: "For travel times: the delay of the beacons in s, or one for each by name"}
  one_way: {default: false, doc: "For travel times: the beacons send on a schedule, so the clock is estimated too"}

# Messages of equal time are admitted in this order.
inputs:
  odometry: {type: Odometry, optional: true}
  attitude: {type: Attitude, optional: true}
  depth: {type: Depth, optional: true}
  dvl: {type: Dvl, optional: true}
  range: {type: Range, optional: true}
  tof: {type: Tof, optional: true}

nodes:
  condense:
    use: condense
    in: {odometry: odometry, attitude: attitude, depth: depth, dvl: dvl}
  track:
    use: dead_reckoning
    in: {odometry: odometry, attitude: condense.attitude_out, depth: condense.depth_out, dvl: dvl}
  ranges:
    use: travel_time
    with: {sound_speed: $sound_speed, turnaround: $turnaround, one_way: $one_way}
    in: {range: range, tof: tof}
  filter:
    use: beacon_tracker
    with: {beacons: $beacons, method: $method, beacon_depth: $beacon_depth, calibration: $calibration}
    in:
      odometry: odometry
      attitude: condense.attitude_out
      depth: condense.depth_out
      dvl: dvl
      step: track.step
      range: ranges.out
  smooth:
    use: smoother
    in: {pose: filter.pose}

outputs:
  trajectory: filter.pose
  hypotheses: filter.hypotheses
  beacons: filter.map
  ranges: filter.ranges
  smoothed: smooth.track
  residuals: smooth.samples
