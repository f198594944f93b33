leadline: 1
doc: Locate unsurveyed beacons from their ranges and navigate by them. Needs odometry, or DVL and attitude.

params:
  beacon_depth: {default: null, doc: "Depth of the beacons in m, or of each by name, to flatten slant ranges"}
  window: {default: 16, doc: "Ranges of one beacon that are sifted together; fewer locate it sooner, if few are false"}
  depth_sigma: {default: 0.0, doc: "Error of beacon_depth in m; above 0, each beacon's depth is estimated"}
  sound_speed: {default: 1500.0, doc: "For travel times, m/s"}
  turnaround: {default: null, doc: "For travel times: the delay of the beacons in s, or one for each by name"}
  one_way: {default: false, doc: "For travel times: the beacons send on a schedule, so the clock is estimated too"}

# Messages of equal time are admitted in this order.
inputs:
  odometry: {type: Odometry, optional: true}
  attitude: {type: Attitude, optional: true}
  depth: {type: Depth, optional: true}
  dvl: {type: Dvl, optional: true}
  fix: {type: Fix, optional: true}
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
  reject:
    use: scgp
    with: {beacon_depth: $beacon_depth, window: $window}
    in: {range: ranges.out, pose: track.pose}
  vote:
    use: beacon_voting
    in: {range: reject.inliers}
  local:
    use: local_fix
    in: {fix: fix}
  filter:
    use: ekf
    stages:
      - {use: odometry_motion, in: {odometry: odometry}}
      - {use: constant_velocity}
      - {use: compass, in: {attitude: condense.attitude_out}}
      - {use: depth, in: {depth: condense.depth_out}}
      - {use: dvl, in: {dvl: dvl}}
      - {use: fix, in: {fix: local.out}}
      - use: beacon_ranges
        with: {beacon_depth: $beacon_depth, depth_sigma: $depth_sigma}
        in: {range: ranges.out, beacon: vote.located, candidates: vote.candidates}
  smooth:
    use: smoother
    in: {pose: filter.pose}

outputs:
  trajectory: filter.pose
  smoothed: smooth.track
  residuals: smooth.samples
  beacons: smooth.beacons
  candidates: filter.candidates
  ambiguities: filter.ambiguities
  dead_reckoning: track.pose
  ranges: smooth.ranges
  votes: vote.maps
