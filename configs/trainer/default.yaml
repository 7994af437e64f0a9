_target_: lightning.Trainer
max_steps: 2000
accelerator: auto
devices: 1
precision: 32-true
gradient_clip_val: 1.0
log_every_n_steps: 25
