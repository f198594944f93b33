leadline: 1
doc: Find the vehicle on a map of the seabed, from multibeam pings and a rough first fix.

params:
  map: {default: null, doc: "A map.octree, or a GeoTIFF, BAG, netCDF, ESRI ASCII or XYZ grid"}
  vertical: {default: auto, doc: "Whether a grid holds elevation or depth; all negative means elevation"}
  crs: {default: null, doc: "A grid's coordinate system, if it names none"}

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
  filter:
    use: terrain_filter
    with: {map: $map, vertical: $vertical, crs: $crs}
    in: {attitude: attitude, depth: depth, step: track.step, fix: fix, ping: multibeam}
  # The particles keep no past, so the whole track is smoothed over their fixes.
  fused:
    use: ekf
    stages:
      - {use: constant_velocity}
      - {use: compass, in: {attitude: condense.attitude_out}}
      - {use: depth, in: {depth: condense.depth_out}}
      - {use: dvl, in: {dvl: dvl}}
      - {use: fix, in: {fix: filter.rough_fixes}}
      # The map's own error is common to its fixes, so it must not average out.
      - {use: fix, name: seabed, with: {wander_time: 600}, in: {fix: filter.fixes}}
  smooth:
    use: smoother
    in: {pose: fused.pose}

outputs:
  trajectory: filter.pose
  dead_reckoning: track.pose
  particles: filter.snapshots
  relief: filter.relief
  smoothed: smooth.track
  residuals: smooth.samples
