_target_: torchoptics_train.seeing.BurstUNet
width: 24
depth: 2
