# A leader with fixes aids a follower that has them only at its launch, by the ranges between the two.
#   leadline replay examples/leader/graph.yaml LOG --out run
# Give both vehicles' fixes in degrees, or both in metres from one origin. Ranges tell most when their bearing changes.
leadline: 1
doc: Navigate a follower by its ranges to a well-navigated leader.

params:
  leader: {default: leader, doc: "The leader's name in the column `beacon` of the follower's ranges"}

# The leader's come first, so that its pose is there for a range of the same time.
inputs:
  leader_attitude: Attitude
  leader_depth: {type: Depth, optional: true}
  leader_fix: Fix
  leader_dvl: Dvl
  attitude: Attitude
  depth: {type: Depth, optional: true}
  fix: {type: Fix, optional: true}
  dvl: Dvl
  range: Range

nodes:
  lead:
    use: fused-nav
    in: {attitude: leader_attitude, depth: leader_depth, fix: leader_fix, dvl: leader_dvl}
  as_beacon:
    use: beacon_from_pose
    with: {beacon: $leader}
    in: {pose: lead.trajectory, range: range}
  follow:
    use: fused-nav
    in: {attitude: attitude, depth: depth, fix: fix, dvl: dvl, beacon_fix: as_beacon.out, range: as_beacon.ranges}

outputs:
  trajectory: follow.trajectory
  smoothed: follow.smoothed
  beacons: follow.beacons
  leader_trajectory: lead.trajectory
