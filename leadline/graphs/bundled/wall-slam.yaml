leadline: 1
doc: Map walls with a scanning sonar and navigate by them. DVL, attitude and depth help, but the sonar alone will do.

params:
  speed_scale_sigma: {default: 0.03, doc: "Prior error of the DVL's scale, which the sonar's ranges correct"}

# Messages of equal time are admitted in this order.
inputs:
  attitude: {type: Attitude, optional: true}
  depth: {type: Depth, optional: true}
  dvl: {type: Dvl, optional: true}
  sonar: Sonar

nodes:
  condense:
    use: condense
    in: {attitude: attitude, depth: depth, dvl: dvl}
  track:
    use: dead_reckoning
    in: {attitude: condense.attitude_out, depth: condense.depth_out, dvl: dvl}
  segment:
    use: beam_segmentation
    in: {sonar: sonar}
  extract:
    use: wall_extraction
    in:
      beam: segment.beams
      pose: {from: filter.track, feedback: true}
  filter:
    use: ekf
    with: {speed_scale_sigma: $speed_scale_sigma}
    stages:
      - {use: constant_velocity, with: {calm: 0.1}}
      - {use: gyro, in: {attitude: condense.attitude_out}}
      - {use: compass, in: {attitude: condense.attitude_out}}
      - {use: depth, in: {depth: condense.depth_out}}
      - {use: dvl, in: {dvl: dvl}}
      - {use: wall_lines, in: {line: extract.lines, target: extract.targets, beam: segment.beams}}
  smooth:
    use: smoother
    in: {pose: filter.pose}
  before:
    use: acoustic_mosaic
    in: {beam: segment.beams, pose: track.pose}
  after:
    use: acoustic_mosaic
    in: {beam: segment.beams, track: smooth.track}

outputs:
  trajectory: filter.pose
  smoothed: smooth.track
  residuals: smooth.samples
  walls: smooth.walls
  piles: smooth.piles
  dead_reckoning: track.pose
  local_maps: filter.local_maps
  mosaic_dead_reckoning: before.mosaic
  mosaic_smoothed: after.mosaic
