defaults:
  - detector
  - _self_

photons: 10000
