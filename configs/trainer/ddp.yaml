# Data-parallel training. torchrun sets these variables; without it, every GPU of the machine is used.
defaults:
  - default
  - _self_

strategy: ddp
devices: ${oc.decode:${oc.env:LOCAL_WORLD_SIZE,auto}}
num_nodes: ${oc.decode:${oc.env:GROUP_WORLD_SIZE,1}}
