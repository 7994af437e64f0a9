defaults:
  - _self_
  - source: images
  - optics: microscope
  - noise: detector

output_dir: null  # by default, a folder under outputs/ named after the settings
overwrite: false
seed: 0
progress: true

samples: 256
shape: 128  # pixels: a number or [height, width]
treat_as: auto  # intensity or phase; auto is a phase wherever the light can show one
max_phase: 1.0  # radians where the source has 1
psf: false  # also store each sample's PSF

# These change how the work is done, never the samples.
batch_size: 8  # samples that are written together, to one file of each array
workers: 0  # processes that render, for each rank
fabric:  # arguments of Lightning's Fabric; torchrun sets these variables
  accelerator: cpu
  devices: ${oc.decode:${oc.env:LOCAL_WORLD_SIZE,1}}
  num_nodes: ${oc.decode:${oc.env:GROUP_WORLD_SIZE,1}}
