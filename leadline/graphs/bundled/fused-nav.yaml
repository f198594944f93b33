leadline: 1
doc: GPS, USBL, beacons, walls and the seabed in one filter, with whichever of them the log has.

params:
  beacon_depth: {default: null, doc: "Depth of the beacons in m, to flatten slant ranges"}
  map: {default: null, doc: "A map of the seabed, in whose frame the track then lies"}
  vertical: {default: auto, doc: "Whether a grid holds elevation or depth; all negative means elevation"}
  crs: {default: null, doc: "A grid's coordinate system, if it names none"}
  speed_scale_sigma: {default: 0.012, doc: "Prior error of the scale of the DVL or odometry"}

# Messages of equal time are admitted in this order.
inputs:
  odometry: {type: Odometry, optional: true}
  attitude: {type: Attitude, optional: true}
  depth: {type: Depth, optional: true}
  fix: {type: Fix, optional: true}
  usbl: {type: Fix, optional: true}
  dvl: {type: Dvl, optional: true}
  range: {type: Range, optional: true}
  sonar: {type: Sonar, optional: true}
  multibeam: {type: Multibeam, optional: true}

# The motion sensors reach the filter once, through its own stages. `track` only lays out each aid's short stretches.
nodes:
  track:
    use: dead_reckoning
    in: {odometry: odometry, attitude: attitude, depth: depth, dvl: dvl}
  local:
    use: local_fix
    with: {map: $map, crs: $crs}
    in: {fix: fix, usbl: usbl}
  reject:
    use: scgp
    with: {beacon_depth: $beacon_depth}
    in: {range: range, pose: track.pose}
  vote:
    use: beacon_voting
    in: {range: reject.inliers}
  segment:
    use: beam_segmentation
    in: {sonar: sonar}
  extract:
    use: wall_extraction
    in:
      beam: segment.beams
      pose: {from: filter.track, feedback: true}
  terrain:
    use: terrain_filter
    with: {map: $map, vertical: $vertical, crs: $crs, needs_map: false}
    in:
      attitude: attitude
      depth: depth
      step: track.step
      fix: [local.out, local.usbl_out]
      ping: multibeam
      guide: {from: filter.pose, feedback: true}
  filter:
    use: ekf
    with: {speed_scale_sigma: $speed_scale_sigma}
    stages:
      - {use: odometry_motion, in: {odometry: odometry}}
      - {use: constant_velocity, with: {calm: 0.1}}
      - {use: gyro, in: {attitude: attitude}}
      - {use: compass, in: {attitude: attitude}}
      - {use: depth, in: {depth: depth}}
      - {use: dvl, in: {dvl: dvl}}
      - {use: fix, name: gps, in: {fix: local.out}}
      - {use: usbl, in: {fix: local.usbl_out}}
      - {use: depth, name: fix_depth, with: {wander: 1, wander_time: 30, outliers: 0.1}, in: {depth: local.depth}}
      - {use: fix, name: seabed, with: {wander_time: 600}, in: {fix: terrain.fixes}}
      - {use: wall_lines, in: {line: extract.lines, beam: segment.beams}}
      - use: beacon_ranges
        with: {beacon_depth: $beacon_depth}
        in: {range: range, beacon: vote.located, candidates: vote.candidates}
  smooth:
    use: smoother
    in: {pose: filter.pose}

outputs:
  trajectory: filter.pose
  smoothed: smooth.track
  fixes: smooth.fixes
  current: smooth.current
  beacons: smooth.beacons
  candidates: filter.candidates
  walls: smooth.walls
  terrain_fixes: terrain.fixes
  dead_reckoning: track.pose
  ranges: smooth.ranges
  relief: terrain.relief
