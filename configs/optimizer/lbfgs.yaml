# Each step searches along a few directions on one batch.
defaults:
  - soap

name: lbfgs
lr: 1.0
warmup_steps: 0
clip_norm: 0.0
