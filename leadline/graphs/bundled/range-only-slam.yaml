leadline: 1
doc: Find the track and three or more beacons from ranges or travel times alone, up to a rotation and a mirror image.

params:
  beacon_depth: {default: null, doc: "Depth of the beacons in m, to flatten slant ranges"}
  sound_speed: {default: 1500.0, doc: "For travel times, m/s"}
  turnaround: {default: null, doc: "For travel times: the delay of the beacons in s, or one for each by name"}

# Messages of equal time are admitted in this order.
inputs:
  depth: {type: Depth, optional: true}
  range: {type: Range, optional: true}
  tof: {type: Tof, optional: true}

nodes:
  ranges:
    use: travel_time
    with: {sound_speed: $sound_speed, turnaround: $turnaround}
    in: {range: range, tof: tof}
  sketch:
    use: data_sketch
    in: {range: ranges.out}
  solve:
    use: range_only_slam
    with: {beacon_depth: $beacon_depth}
    in: {depth: depth, range: ranges.out, trusted: sketch.inliers}

outputs:
  trajectory: solve.pose
  smoothed: solve.track
  beacons: solve.beacons
  candidates: solve.candidates
  ranges: solve.ranges
