defaults:
  - _self_
  - optics: microscope
  - noise: detector
  - simulation: image

input: null  # an image file; by default the simulation's own scene
output_dir: null  # by default, a folder under outputs/ named after the settings
overwrite: false
seed: 0
