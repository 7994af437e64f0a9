# @package _global_
# experiment=depth_of_field with a larger network and more data, sized for a GPU.
defaults:
  - depth_of_field
  - _self_

network:
  planes: 9
  width: 64
  depth: 3
data:
  crop: 128
  batch_size: 16
  eval_crop: 160
  eval_tiles: 36
optimizer:
  lr: 5.0e-4
trainer:
  max_steps: 50000
checkpoint_every: 1000
