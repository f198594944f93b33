leadline: 1
doc: GPS, USBL, beacons, walls and the seabed in one filter, with whichever of them the log has.

params:
  beacon_depth: {default: null, doc: "Depth of the beacons in m, or of each by name, to flatten slant ranges"}
  depth_sigma: {default: 0.0, doc: "Error of beacon_depth in m; above 0, each beacon's depth is estimated"}
  beacons: {default: null, doc: "A CSV file of the beacons whose places are known, well or roughly"}
  start: {default: null, doc: "North and east of the start in m, where no fix gives it"}
  sound_speed: {default: 1500.0, doc: "For travel times, m/s"}
  turnaround: {default: null, doc: "For travel times: the delay of the beacons in s, or one for each by name"}
  one_way: {default: false, doc: "For travel times: the beacons send on a schedule, so the clock is estimated too"}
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
  beacon_fix: {type: BeaconFix, optional: true}
  range: {type: Range, optional: true}
  tof: {type: Tof, optional: true}
  sonar: {type: Sonar, optional: true}
  multibeam: {type: Multibeam, optional: true}

# The motion sensors reach the filter once, through its own stages. `track` only lays out each aid's short stretches.
nodes:
  condense:
    use: condense
    in: {odometry: odometry, attitude: attitude, depth: depth, dvl: dvl}
  track:
    use: dead_reckoning
    in: {odometry: odometry, attitude: condense.attitude_out, depth: condense.depth_out, dvl: dvl}
  local:
    use: local_fix
    with: {map: $map, crs: $crs}
    in: {fix: fix, usbl: usbl, beacon_fix: beacon_fix}
  ranges:
    use: travel_time
    with: {sound_speed: $sound_speed, turnaround: $turnaround, one_way: $one_way}
    in: {range: range, tof: tof}
  movers:
    use: moving_beacons
    in: {range: ranges.out, beacon_fix: local.beacon_fix_out}
  reject:
    use: scgp
    with: {beacon_depth: $beacon_depth}
    in: {range: movers.fixed, pose: track.pose}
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
      - {use: gyro, in: {attitude: condense.attitude_out}}
      - {use: compass, in: {attitude: condense.attitude_out}}
      - {use: depth, in: {depth: condense.depth_out}}
      - {use: dvl, in: {dvl: dvl}}
      - {use: fix, name: gps, with: {launch: $start}, in: {fix: local.out}}
      - {use: usbl, in: {fix: local.usbl_out}}
      - {use: depth, name: fix_depth, with: {wander: 1, wander_time: 30, outliers: 0.1}, in: {depth: local.depth}}
      - {use: fix, name: seabed, with: {wander_time: 600}, in: {fix: terrain.fixes}}
      - {use: wall_lines, in: {line: extract.lines, target: extract.targets, beam: segment.beams}}
      - use: beacon_ranges
        with: {beacon_depth: $beacon_depth, depth_sigma: $depth_sigma, surveyed: $beacons}
        in: {range: movers.out, beacon: vote.located, candidates: vote.candidates}
  smooth:
    use: smoother
    in: {pose: filter.pose}

outputs:
  trajectory: filter.pose
  smoothed: smooth.track
  residuals: smooth.samples
  fixes: smooth.fixes
  current: smooth.current
  beacons: smooth.beacons
  candidates: filter.candidates
  walls: smooth.walls
  piles: smooth.piles
  terrain_fixes: terrain.fixes
  dead_reckoning: track.pose
  ranges: smooth.ranges
  relief: terrain.relief
