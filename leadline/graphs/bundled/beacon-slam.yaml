leadline: 1
doc: Locate unsurveyed beacons from their ranges and navigate by them. Needs odometry, or DVL and attitude.

params:
  beacon_depth: {default: null, doc: "Depth of the beacons in m, to flatten slant ranges"}
  window: {default: 16, doc: "Ranges of one beacon that are sifted together; fewer locate it sooner, if few are false"}

# Messages of equal time are admitted in this order.
inputs:
  odometry: {type: Odometry, optional: true}
  attitude: {type: Attitude, optional: true}
  depth: {type: Depth, optional: true}
  dvl: {type: Dvl, optional: true}
  fix: {type: Fix, optional: true}
  range: Range

nodes:
  track:
    use: dead_reckoning
    in: {odometry: odometry, attitude: attitude, depth: depth, dvl: dvl}
  reject:
    use: scgp
    with: {beacon_depth: $beacon_depth, window: $window}
    in: {range: range, pose: track.pose}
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
      - {use: compass, in: {attitude: attitude}}
      - {use: depth, in: {depth: depth}}
      - {use: dvl, in: {dvl: dvl}}
      - {use: fix, in: {fix: local.out}}
      - use: beacon_ranges
        with: {beacon_depth: $beacon_depth}
        in: {range: range, beacon: vote.located, candidates: vote.candidates}
  smooth:
    use: smoother
    in: {pose: filter.pose}

outputs:
  trajectory: filter.pose
  smoothed: smooth.track
  beacons: smooth.beacons
  candidates: filter.candidates
  ambiguities: filter.ambiguities
  dead_reckoning: track.pose
  ranges: smooth.ranges
  votes: vote.maps
