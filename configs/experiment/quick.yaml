# @package _global_
# Checks a set-up from end to end. Too short to give a useful network.
trainer:
  max_steps: 20
data:
  crop: 32
  eval_crop: 64
  eval_tiles: 4
