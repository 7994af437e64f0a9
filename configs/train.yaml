defaults:
  - _self_
  - task: deconvolution
  - optics: microscope
  - noise: detector
  - network: wiener_unet
  - data: gray
  - loss: mse
  - trainer: default
  - experiment: null

optics: null  # set by its group, or else by a generated dataset
output_dir: null  # by default, a folder under outputs/ named after the settings
overwrite: false
seed: 0
progress: true
checkpoint_every: 250  # steps; each checkpoint is validated first

optimizer:
  _target_: torch.optim.AdamW
  lr: 3.0e-3
  betas: [0.9, 0.99]
  weight_decay: 0.0
optics_lr: 1.0e-2  # for learnable optics, in units of each parameter's scale
