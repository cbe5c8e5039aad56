# @package _global_
defaults:
  - override /manifold: hypersphere
  - override /model: paper
  - override /optimizer: adam

sampler:
  batch_size: 16384
  close_share: 0.0
trainer:
  max_steps: 50000
