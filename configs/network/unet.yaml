_target_: torchoptics_train.networks.UNet
channels: ${data.channels}
width: 24
depth: 2
