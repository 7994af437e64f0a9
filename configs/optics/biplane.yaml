# A freely rotating dipole under an oil objective, seen in two planes at once.
_target_: torchoptics.focus.FocusPSF
grid:
  spacing: 100.0e-9
wavelength: 600.0e-9
na: 1.4
immersion_index: 1.515
z: [-300.0e-9, 300.0e-9]
pupil_samples: 76
polarization:
  _target_: torchoptics.focus.FreeDipole
pupil:
  _target_: torchoptics.pupils.Pupil
