defaults:
  - gray
  - _self_

channels: 3
