leadline: 1
doc: Map the seabed and navigate by it at once, on a survey that crosses its own path.

params:
  resolution: {default: null, doc: "A voxel's side in m; by default about the gap between soundings"}

# Messages of equal time are admitted in this order.
inputs:
  attitude: Attitude
  depth: Depth
  dvl: Dvl
  fix: {type: Fix, optional: true}
  multibeam: Multibeam

nodes:
  track:
    use: dead_reckoning
    in: {attitude: attitude, depth: depth, dvl: dvl}
  local:
    use: local_fix
    in: {fix: fix}
  filter:
    use: terrain_slam
    with: {resolution: $resolution}
    in: {attitude: attitude, depth: depth, step: track.step, fix: local.out, ping: multibeam}

outputs:
  trajectory: filter.pose
  smoothed: filter.track
  dead_reckoning: track.pose
  map: filter.map
  particles: filter.snapshots
  relief: filter.relief
