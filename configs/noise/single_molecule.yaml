# For optics=biplane, whose unit is the unaberrated peak: about 1500 photons in each plane.
defaults:
  - detector
  - _self_

photons: 200
read_noise: 1.0
