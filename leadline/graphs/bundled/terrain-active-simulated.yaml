leadline: 1
doc: terrain-active steering a simulated vehicle over the map. Its log is a clock.csv that ticks from t = 0.

params:
  map: {default: null, doc: "The seabed to fly over, and to navigate by"}

inputs:
  clock: Tick

nodes:
  vehicle:
    use: simulator
    with: {scenario: plain, map: $map}
    in:
      clock: clock
      command: {from: nav.command, feedback: true}
  nav:
    use: terrain-active
    with: {map: $map}
    in: {attitude: vehicle.attitude, depth: vehicle.depth, dvl: vehicle.dvl, fix: vehicle.fix, multibeam: vehicle.multibeam}

outputs:
  trajectory: nav.trajectory
  truth: vehicle.truth
  particles: nav.particles
  relief: nav.relief
  command: nav.command
  actions: nav.actions
  smoothed: nav.smoothed
