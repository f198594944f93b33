leadline: 1
doc: Pool the ranges of vehicles a and b to locate beacons in the frame of a. For more vehicles, copy the nodes of b.

params:
  shared_frame: {default: false, doc: "Both navigate in one frame; otherwise it is found from two common beacons"}
  beacon_depth: {default: null, doc: "Depth of the beacons in m, to flatten slant ranges"}

# Each vehicle's own dead reckoning, and the ranges of both with a or b in the column `vehicle`.
# A .pyfg file gives odometry, odometry_B, range and range_B instead.
inputs:
  pose_a: {type: Pose, optional: true}
  pose_b: {type: Pose, optional: true}
  odometry: {type: Odometry, optional: true}
  odometry_B: {type: Odometry, optional: true}
  range: Range
  range_B: {type: Range, optional: true}

nodes:
  track_a: {use: dead_reckoning, with: {is_needed: false}, in: {odometry: odometry}}
  track_b: {use: dead_reckoning, with: {is_needed: false}, in: {odometry: odometry_B}}

  place_a:
    use: place_ranges
    with: {vehicle: a, beacon_depth: $beacon_depth}
    in: {range: range, pose: [pose_a, track_a.pose]}
  reject_a: {use: scgp, in: {range: place_a.out}}
  vote_a: {use: beacon_voting, in: {range: reject_a.inliers}}

  place_b:
    use: place_ranges
    with: {vehicle: b, beacon_depth: $beacon_depth}
    in: {range: [range, range_B], pose: [pose_b, track_b.pose]}
  reject_b: {use: scgp, in: {range: place_b.out}}
  vote_b: {use: beacon_voting, in: {range: reject_b.inliers}}
  align_b:
    use: frame_alignment
    with: {shared: $shared_frame}
    in: {reference: vote_a.located, own: vote_b.located, range: place_b.out}

  reject:
    use: scgp
    with: {window: 24}
    in: {range: [place_a.out, align_b.out]}
  vote:
    use: beacon_voting
    with: {window: 160}
    in: {range: reject.inliers}

outputs:
  located: vote.located
  located_by_a: vote_a.located
  located_by_b: vote_b.located
  votes: vote.maps
