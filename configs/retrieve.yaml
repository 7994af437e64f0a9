# A key that is null takes the method's own default. Setting one that the method does not use is an error.
input: ???  # an image or a stack, in raw counts
output_dir: null  # by default, a folder under outputs/ named after the settings
overwrite: false
# pupil, phase_diversity, multi_plane, transport_of_intensity, inline_holography, fourier_ptychography,
# gerchberg_saxton, error_reduction, hybrid_input_output, raar or gradient
method: pupil

wavelength: null  # in vacuum; all lengths are in metres
pixel_size: null  # at the object; by default from the file
na: null
medium_index: null
z_step: null  # between planes; by default from the file
focus_plane: null  # the index of the plane at distance 0; by default the middle one
distance: null  # a list with one for each plane, in place of z_step; for a hologram, a number
offset: 0  # counts to subtract; pupil fits its own

modes: null  # the last Noll index to fit
mask_size: null  # pupil: pixels across its free amplitude and phase, 32 by default; 0 for Zernike modes only
blur: null  # pupil: the standard deviation of the bead's own blur; fitted by default
planes: null  # pupil: fit only the even or odd planes, or a list of them, and score the others
window: null  # pupil: pixels across the fitted region
search: null  # inline_holography: [nearest, furthest], to autofocus
contrast: null  # inline_holography: phase, absorption or mixed
directions: null  # fourier_ptychography: a table file or a list, with n sin(angle) along y and x for each image
upsampling: null  # fourier_ptychography: by default as much as the directions need
amplitude: null  # gerchberg_saxton: an image of the object's amplitude
support: null  # error_reduction, hybrid_input_output, raar: an image that is 0 outside the object
positive: null
beta: null
seed: null  # of the random start
layer: null  # gradient: a section with a _target_, which is given the grid
unknown: null  # gradient: real or complex
likelihood: null  # the loss of gradient: amplitude, gaussian or poisson
total_variation: null
regularization: null

iterations: null
saturation: null  # counts from which pixels are left out; by default, clipped data are an error
max_misfit: null
progress: null  # by default, if the output is a terminal
