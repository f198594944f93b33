leadline_mapping: 1
sources:
  - {file: log}
corrections:
  - dvl.speed_scale=1.01
