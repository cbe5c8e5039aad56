# @package _global_
model:
  width: 128
  head_width: 128
  head_depth: 3
sampler:
  batch_size: 2560
trainer:
  max_steps: 15000
