defaults:
  - detector
  - _self_

photons: 50
