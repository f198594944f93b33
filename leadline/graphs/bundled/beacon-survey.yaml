leadline: 1
doc: Locate seabed transponders in latitude, longitude and depth, from a boat with GPS.

params:
  transducer_depth: {default: 0.0, doc: "In m, on top of `depth` and the lever arm"}
  sound_speed: {default: 1500.0, doc: "For travel times, m/s"}
  turnaround: {default: null, doc: "For travel times: the delay of the beacons in s, or one for each by name"}
  lever_arm: {default: [0, 0, 0], doc: "From the antenna to the transducer: forward, starboard, down in m"}

# The fix and the depth are the antenna's.
inputs:
  attitude: {type: Attitude, optional: true}
  depth: {type: Depth, optional: true}
  fix: Fix
  range: {type: Range, optional: true}
  tof: {type: Tof, optional: true}

nodes:
  local:
    use: local_fix
    in: {fix: fix}
  ranges:
    use: travel_time
    with: {sound_speed: $sound_speed, turnaround: $turnaround}
    in: {range: range, tof: tof}
  place:
    use: place_ranges
    with: {transducer_depth: $transducer_depth, lever_arm: $lever_arm}
    in: {range: ranges.out, fix: local.out, attitude: attitude, depth: depth}
  reject:
    use: scgp
    with: {dimensions: 3, stretch: 0.3}
    in: {range: place.out}
  vote:
    use: beacon_voting
    with: {dimensions: 3, window: 500}
    in: {range: reject.inliers}
  survey:
    use: beacon_survey
    in: {range: place.out, vote: [vote.located, vote.candidates], fix: local.out}

outputs:
  beacons: survey.beacons
  candidates: survey.candidates
  track: survey.track
  ranges: survey.ranges
