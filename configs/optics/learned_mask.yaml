# A phase plate of Noll modes 1 to 28 that is trained along with the network. It starts flat.
defaults:
  - clear_aperture
  - _self_

pupil:
  zernike:
    _target_: torchoptics.learnable
    value: [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
    scale: 300.0e-9
