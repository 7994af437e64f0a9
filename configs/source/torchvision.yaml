_target_: torchoptics_train.sources.DatasetCrops
dataset:
  _target_: torchvision.datasets.CIFAR10
  root: ???
  download: false
channels: 1
flip: true
