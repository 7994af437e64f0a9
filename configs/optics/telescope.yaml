# A 2.4 m space telescope with a secondary mirror on four struts.
_target_: torchoptics.instruments.Telescope
grid:
  spacing: 1.2e-7  # radians, about 25 mas
wavelength: 600.0e-9
aperture:
  _target_: torchoptics.pupils.Difference
  shapes:
    - {_target_: torchoptics.pupils.Circle, radius: 1.2, inner_radius: 0.4}
    - {_target_: torchoptics.pupils.Strip, width: 0.03}
    - {_target_: torchoptics.pupils.Strip, width: 0.03, angle: 1.5707963}
