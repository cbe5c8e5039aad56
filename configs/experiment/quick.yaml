# @package _global_
sampler:
  batch_size: 1024
trainer:
  max_steps: 800
