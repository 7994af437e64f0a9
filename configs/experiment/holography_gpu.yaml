# @package _global_
# experiment=holography with a larger network and more data, sized for a GPU.
defaults:
  - holography
  - _self_

network:
  steps: 5
  width: 48
  depth: 3
data:
  crop: 128
  batch_size: 16
  eval_crop: 128
  eval_tiles: 48
optimizer:
  lr: 5.0e-4
trainer:
  max_steps: 50000
checkpoint_every: 1000
