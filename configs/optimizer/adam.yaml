defaults:
  - soap

name: adam
lr: 1.0e-3
betas: [0.9, 0.999]
schedule: exponential
warmup_steps: 0
clip_norm: 0.0
