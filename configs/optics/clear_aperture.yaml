# The objective of experiment=depth_of_field, with nothing in its pupil. Its depth of field is about 2 µm.
_target_: torchoptics.instruments.Microscope
grid:
  spacing: 250.0e-9
wavelength: 520.0e-9
na: 0.5
pupil_samples: 48
pupil:
  _target_: torchoptics.pupils.Pupil
  zernike: {}
