leadline: 1
doc: A filter with an operator and a stage from my_ops.py.

inputs:
  attitude: Attitude
  depth: Depth
  dvl: Dvl
  altitude: {type: "my_ops.py:Altitude", optional: true}

nodes:
  sane:
    use: my_ops.py:SpeedLimit
    with: {limit: 2.5}
    in: {dvl: dvl}
  filter:
    use: ekf
    stages:
      - {use: constant_velocity}
      - {use: compass, in: {attitude: attitude}}
      - {use: depth, in: {depth: depth}}
      - {use: dvl, in: {dvl: sane.out}}
      - {use: "my_ops.py:FlatSeabed", in: {altitude: altitude}}

outputs:
  trajectory: filter.pose
