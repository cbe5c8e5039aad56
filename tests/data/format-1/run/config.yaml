manifold: '<Hyperbolic: 2-dimensional, on [-1, 1] x [0.5, 3]>'
seed: 0
source: null
model:
  network: shared_encoder
  width: 8
  depth: 2
  head_width: 8
  head_depth: 2
  branches: 1
  creases: 1
  fourier_features: 0
  fourier_scale: 0.7
  upper_bound: false
  loss:
    anchor: 1.0
    tangent: 0.04
    residual: 0.2
    squared_residual: false
sampler:
  batch_size: 64
  close_share: 0.5
  curvature_share: 0.0
  chains: 1024
  step_size: 0.1
  burn_in: 100
optimizer:
  name: soap
  lr: 0.01
  betas:
  - 0.95
  - 0.99
  schedule: linear
  warmup_steps: 100
  decay_rate: 0.9
  decay_steps: 2000
  clip_norm: 1.0
trainer:
  max_steps: 300
  max_time: null
  accelerator: cpu
  devices: 1
  num_nodes: 1
  strategy: auto
  precision: 32-true
  checkpoint_every_n_steps: 500
  log_every_n_steps: 50
  enable_progress_bar: false
anchors:
  count: 32
  tolerance: 1.0e-06
evaluation:
  pairs: 32
  figures: false
