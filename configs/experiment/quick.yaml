# @package _global_
model:
  width: 64
  head_width: 64
sampler:
  batch_size: 1536
trainer:
  max_steps: 1000
