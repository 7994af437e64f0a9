checkpoint: ???  # checkpoint.pt, or the folder that holds it
input: ???  # a file, a folder, or a list of them
output_dir: outputs/reconstruct
overwrite: false
progress: true
trust: false  # build a checkpoint that names code outside the allow-list

scale: null  # the value above offset that the network sees as 1; by default each file's peak
offset: 0.0  # the value of a dark pixel
tile: 768
overlap: 128
device: auto

# Arguments of torchoptics.io.read_image.
index: null
fill: null
max_pixels: 268435456
