leadline: 1
doc: Build map.octree from multibeam pings, along a track from DVL, attitude, depth and any fixes.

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
  condense:
    use: condense
    in: {attitude: attitude, depth: depth, dvl: dvl}
  track:
    use: dead_reckoning
    in: {attitude: condense.attitude_out, depth: condense.depth_out, dvl: dvl}
  local:
    use: local_fix
    in: {fix: fix}
  filter:
    use: ekf
    stages:
      - {use: constant_velocity}
      - {use: compass, in: {attitude: condense.attitude_out}}
      - {use: depth, in: {depth: condense.depth_out}}
      - {use: dvl, in: {dvl: dvl}}
      - {use: fix, in: {fix: local.out}}
  mapping:
    use: octree_mapping
    with: {resolution: $resolution}
    in: {attitude: attitude, depth: depth, fix: local.out, ping: multibeam, pose: filter.pose}
  smooth:
    use: smoother
    in: {pose: filter.pose}

outputs:
  trajectory: filter.pose
  dead_reckoning: track.pose
  map: mapping.map
  relief: mapping.relief
  smoothed: smooth.track
  residuals: smooth.samples
