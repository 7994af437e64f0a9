_target_: torchoptics_train.seeing.Seeing
frames: 8  # in a burst
border: 16
