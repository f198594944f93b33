leadline: 1
doc: beacon-explore steering a simulated vehicle whose mission is a straight line. Its log is a clock.csv from t = 0.

inputs:
  clock: Tick

nodes:
  vehicle:
    use: simulator
    with: {scenario: straight}
    in:
      clock: clock
      command: {from: nav.command, feedback: true}
  nav:
    use: beacon-explore
    with: {beacon_depth: 20}
    in: {attitude: vehicle.attitude, depth: vehicle.depth, dvl: vehicle.dvl, range: vehicle.range}

outputs:
  trajectory: nav.trajectory
  truth: vehicle.truth
  beacons: nav.beacons
  candidates: nav.candidates
  ambiguities: nav.ambiguities
  command: nav.command
  actions: nav.actions
