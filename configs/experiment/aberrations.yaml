# @package _global_
# Eight Zernike modes from two images of a single molecule.
defaults:
  - override /task: aberrations
  - override /optics: biplane
  - override /network: regressor
  - override /data: wavefronts
  - override /noise: single_molecule

trainer:
  max_steps: 1400
