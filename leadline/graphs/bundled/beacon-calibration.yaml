leadline: 1
doc: Pair ranges with true distances, from good fixes in the frame of surveyed beacons, for beacon-tracking.

params:
  beacons: {default: null, doc: "A CSV file with beacon, north, east, and perhaps depth"}
  beacon_depth: {default: null, doc: "Depth of the beacons in m, where the file gives none"}
  origin: {default: null, doc: "Latitude and longitude of the beacon file's (0, 0); by default the first fix"}
  transducer_depth: {default: 0.0, doc: "In m; ranges are slant ranges from there"}
  sound_speed: {default: 1500.0, doc: "For travel times, m/s"}
  turnaround: {default: null, doc: "For travel times: the delay of the beacons in s, or one for each by name"}

inputs:
  fix: Fix
  range: {type: Range, optional: true}
  tof: {type: Tof, optional: true}

nodes:
  local:
    use: local_fix
    with: {origin: $origin}
    in: {fix: fix}
  ranges:
    use: travel_time
    with: {sound_speed: $sound_speed, turnaround: $turnaround}
    in: {range: range, tof: tof}
  place:
    use: place_ranges
    with: {transducer_depth: $transducer_depth}
    in: {range: ranges.out, fix: local.out}
  pair:
    use: range_calibration
    with: {beacons: $beacons, beacon_depth: $beacon_depth}
    in: {range: place.out}

outputs:
  calibration: pair.samples
