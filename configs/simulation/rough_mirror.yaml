# @package _global_
# A ground, unpolished f/5 paraboloid. The mirror is the whole instrument.
optics: null
noise: null
simulation:
  _target_: torchoptics_train.simulations.MirrorScatter
  psd:
    _target_: torchoptics.roughness.GaussianPSD
    rms: 500.0e-9
    correlation_length: 2.0e-3
  radius: 0.2
  focal_length: 2.0
  wavelength: 500.0e-9
  rays: 500000
  width: 8.0e-3
  depth: 0.12
  samples: 49
