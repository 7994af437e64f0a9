# @package _global_
# experiment=aberrations with a larger network and more data, sized for a GPU.
defaults:
  - aberrations
  - _self_

task:
  starts: 8
network:
  width: 96
data:
  batch_size: 256
  validation: 256
  test: 512
optimizer:
  lr: 5.0e-4
trainer:
  max_steps: 50000
checkpoint_every: 1000
