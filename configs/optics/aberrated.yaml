# In focus, with astigmatism, coma and spherical aberration.
defaults:
  - microscope
  - _self_

defocus: 0.0
pupil:
  zernike: {6: 40.0e-9, 7: 30.0e-9, 11: 25.0e-9}
