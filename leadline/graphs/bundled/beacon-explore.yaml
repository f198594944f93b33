leadline: 1
doc: beacon-slam, with a heading command that steers so as to tell each beacon from its mirror image.

params:
  beacon_depth: {default: null, doc: "Depth of the beacons in m, to flatten slant ranges"}

# Messages of equal time are admitted in this order.
inputs:
  odometry: {type: Odometry, optional: true}
  attitude: {type: Attitude, optional: true}
  depth: {type: Depth, optional: true}
  dvl: {type: Dvl, optional: true}
  fix: {type: Fix, optional: true}
  range: Range

nodes:
  slam:
    use: beacon-slam
    with: {beacon_depth: $beacon_depth, window: 8}  # short, so that the candidates come early
    in: {odometry: odometry, attitude: attitude, depth: depth, dvl: dvl, fix: fix, range: range}
  explore:
    use: beacon_explorer
    in: {ambiguity: slam.ambiguities, pose: slam.trajectory}

outputs:
  trajectory: slam.trajectory
  smoothed: slam.smoothed
  beacons: slam.beacons
  candidates: slam.candidates
  ambiguities: slam.ambiguities
  command: explore.command
  actions: explore.scores
