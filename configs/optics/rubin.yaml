# The Rubin telescope in 0.7″ seeing, over 60 s at 1.5° from the zenith.
_target_: torchoptics.instruments.Telescope
grid:
  spacing: 9.696e-7  # radians: 0.2″
wavelength: 577.6e-9
aperture: {_target_: torchoptics.pupils.Circle, radius: 4.18, inner_radius: 2.558}
atmosphere: {_target_: torchoptics.turbulence.Atmosphere, r0: 0.15, exposure: long}
spikes:
  _target_: torchoptics.spikes.rubin_spikes
  _partial_: true  # the grid is that of the images
  core_radius: 4.0e-8  # the struts alone, since the PSF already has the light of the rims
  azimuth: 3.1416
  altitude: 1.545
  exposure: 60.0
  threshold: 1.0e-4
