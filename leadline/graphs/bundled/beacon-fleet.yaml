leadline: 1
doc: Pool the ranges of up to four vehicles, a to d, to locate beacons in the frame of a.

params:
  shared_frame: {default: false, doc: "All navigate in one frame; otherwise it is found from two common beacons"}
  beacon_depth: {default: null, doc: "Depth of the beacons in m, to flatten slant ranges"}

# Each vehicle's own dead reckoning, as poses or as odometry and depth, and ranges that name it in the column `vehicle`.
# The topics that end in a capital, and range_between, are those of a .pyfg file.
inputs:
  pose_a: {type: Pose, optional: true}
  pose_b: {type: Pose, optional: true}
  pose_c: {type: Pose, optional: true}
  pose_d: {type: Pose, optional: true}
  depth: {type: Depth, optional: true}
  depth_B: {type: Depth, optional: true}
  depth_C: {type: Depth, optional: true}
  depth_D: {type: Depth, optional: true}
  odometry: {type: Odometry, optional: true}
  odometry_B: {type: Odometry, optional: true}
  odometry_C: {type: Odometry, optional: true}
  odometry_D: {type: Odometry, optional: true}
  range: Range
  range_B: {type: Range, optional: true}
  range_C: {type: Range, optional: true}
  range_D: {type: Range, optional: true}
  range_between: {type: Range, optional: true}

nodes:
  track_a: {use: dead_reckoning, with: {is_needed: false}, in: {odometry: odometry, depth: depth}}
  track_b: {use: dead_reckoning, with: {is_needed: false}, in: {odometry: odometry_B, depth: depth_B}}
  track_c: {use: dead_reckoning, with: {is_needed: false}, in: {odometry: odometry_C, depth: depth_C}}
  track_d: {use: dead_reckoning, with: {is_needed: false}, in: {odometry: odometry_D, depth: depth_D}}
  fleet:
    use: fleet_ranges
    in:
      range: [range, range_B, range_C, range_D]
      between: range_between
      pose_a: [pose_a, track_a.pose]
      pose_b: [pose_b, track_b.pose]
      pose_c: [pose_c, track_c.pose]
      pose_d: [pose_d, track_d.pose]

  # Vehicles of other names can stand in for a and b, as with --set place_b.vehicle=NAME.
  place_a:
    use: place_ranges
    with: {vehicle: a, beacon_depth: $beacon_depth}
    in: {range: [fleet.a, fleet.others], pose: [pose_a, track_a.pose]}
  reject_a: {use: scgp, in: {range: place_a.out}}
  vote_a: {use: beacon_voting, in: {range: reject_a.inliers}}

  place_b:
    use: place_ranges
    with: {vehicle: b, beacon_depth: $beacon_depth}
    in: {range: [fleet.b, fleet.others], pose: [pose_b, track_b.pose]}
  reject_b: {use: scgp, in: {range: place_b.out}}
  vote_b: {use: beacon_voting, in: {range: reject_b.inliers}}
  align_b:
    use: frame_alignment
    with: {shared: $shared_frame}
    in: {reference: vote_a.located, own: vote_b.located, range: place_b.out}

  place_c:
    use: place_ranges
    with: {beacon_depth: $beacon_depth}
    in: {range: fleet.c, pose: [pose_c, track_c.pose]}
  reject_c: {use: scgp, in: {range: place_c.out}}
  vote_c: {use: beacon_voting, in: {range: reject_c.inliers}}
  align_c:
    use: frame_alignment
    with: {shared: $shared_frame}
    in: {reference: vote_a.located, own: vote_c.located, range: place_c.out}

  place_d:
    use: place_ranges
    with: {beacon_depth: $beacon_depth}
    in: {range: fleet.d, pose: [pose_d, track_d.pose]}
  reject_d: {use: scgp, in: {range: place_d.out}}
  vote_d: {use: beacon_voting, in: {range: reject_d.inliers}}
  align_d:
    use: frame_alignment
    with: {shared: $shared_frame}
    in: {reference: vote_a.located, own: vote_d.located, range: place_d.out}

  reject:
    use: scgp
    with: {window: 24}
    in: {range: [place_a.out, align_b.out, align_c.out, align_d.out]}
  vote:
    use: beacon_voting
    with: {window: 160}
    in: {range: reject.inliers}

outputs:
  located: vote.located
  located_by_a: vote_a.located
  located_by_b: vote_b.located
  votes: vote.maps
