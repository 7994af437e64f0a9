# A dry widefield fluorescence objective, slightly out of focus. Lengths are in metres.
_target_: torchoptics.instruments.Microscope
grid:
  spacing: 150.0e-9  # one image pixel, at the specimen
wavelength: 520.0e-9
na: 0.8
medium_index: 1.0
defocus: 300.0e-9
pupil:
  _target_: torchoptics.pupils.Pupil
  zernike: {}  # Noll index: RMS optical path
