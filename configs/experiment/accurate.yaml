# @package _global_
model:
  width: 128
  depth: 3
  head_width: 96
  creases: 8
sampler:
  batch_size: 2560
trainer:
  max_steps: 12000
