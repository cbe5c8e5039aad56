# @package _global_
model:
  width: 128
  depth: 3
  head_width: 96
  creases: 8
  hub_nodes: 160000  # with hubs, their table's step sets the error
sampler:
  batch_size: 2560
trainer:
  max_steps: 12000
