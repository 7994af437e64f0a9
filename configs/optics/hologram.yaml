# Free space from a specimen under a plane wave to a sensor, with no lens.
_target_: torchoptics.propagation.AngularSpectrum
grid:
  spacing: 1.0e-6
wavelength: 520.0e-9
distance: 60.0e-6
boundary: edge  # the clear margin goes on for ever
