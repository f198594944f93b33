# The raw logs of the Girona marina run (Ribas, Ridao, Tardós and Neira, 2008). Put this file beside them, and run
#   leadline replay fused-nav marina.yaml --out run
leadline_mapping: 1
sources:
  - file: _040825_1735_DVL.log
    topic: dvl
    header: false
    comment: "%"
    columns: {t: 1, forward: 12 (cm/s), starboard: 13 (cm/s), down: 14 (cm/s), valid: 15, sigma: {value: 0.03}}
    axes: ENU
    mounting: {rotation_deg: [0, 0, 60]}
  - file: _040825_1735_DVL.log
    topic: depth
    header: false
    comment: "%"
    columns: {t: 1, depth: {column: 27, scale: 0.00377225, offset: -5.43204}}
  - file: _040825_1735_MTi.log
    topic: attitude
    header: false
    comment: "%"
    columns: {t: 1, heading: 4 (deg), turn_rate: 7, sigma: {value: 0.05}}
    mounting: {rotation_deg: [0, 0, 86]}
  - file: _040825_1735_DGPS.log
    topic: fix
    header: false
    comment: "%"
    columns: {t: 1, latitude: 2 (ddmm), longitude: 3 (ddmm)}
