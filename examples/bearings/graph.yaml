leadline: 1
doc: Dead reckoning, aided by bearings to pingers at known places.

inputs:
  attitude: Attitude
  depth: Depth
  fix: {type: Fix, optional: true}
  dvl: Dvl
  bearing: bearings.py:Bearing

nodes:
  local:
    use: local_fix
    in: {fix: fix}
  filter:
    use: ekf
    stages:
      - {use: constant_velocity}
      - {use: compass, in: {attitude: attitude}}
      - {use: depth, in: {depth: depth}}
      - {use: dvl, in: {dvl: dvl}}
      - {use: fix, in: {fix: local.out}}
      - {use: "bearings.py:PingerBearing", name: pinger, in: {bearing: bearing}}
  smooth:
    use: smoother
    in: {pose: filter.pose}

outputs:
  trajectory: filter.pose
  smoothed: smooth.track
  residuals: smooth.residuals
