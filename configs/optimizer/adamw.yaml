defaults:
  - soap

name: adamw
lr: 1.0e-2
betas: [0.9, 0.99]
weight_decay: 1.0e-4
