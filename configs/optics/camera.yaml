# A 50 mm lens at f/8, focused a little behind its subject.
_target_: torchoptics.instruments.Camera
grid:
  spacing: 4.0e-6  # on the sensor
wavelength: 550.0e-9  # for colour: [620.0e-9, 540.0e-9, 460.0e-9]
focal_length: 0.05
f_number: 8.0
focus_distance: 2.0
object_distance: 1.75
