# The focus is trained along with the network.
defaults:
  - microscope
  - _self_

defocus:
  _target_: torchoptics.learnable
  value: 500.0e-9
  scale: 500.0e-9
