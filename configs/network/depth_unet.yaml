_target_: torchoptics_train.depth_of_field.DepthUNet
max_defocus: ${task.max_defocus}
planes: 5
channels: ${data.channels}
width: 24
depth: 2
