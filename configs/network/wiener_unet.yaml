_target_: torchoptics_train.networks.WienerUNet
channels: ${data.channels}
width: 24
depth: 2
regularization: [1.0e-3, 1.0e-2, 1.0e-1]
