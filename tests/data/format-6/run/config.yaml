manifold: '<Hyperbolic: 2-dimensional, on x in [-1, 1], y in [0.5, 3]>'
seed: 0
source: null
model:
  network: shared_encoder
  width: 4
  depth: 3
  head_width: 4
  head_depth: 2
  branches: 1
  creases: 8
  fourier_features: 2
  fourier_scale: 0.7
  upper_bound: false
  loss:
    anchor: 1.0
    tangent: 0.04
    residual: 0.2
    squared_residual: false
  hubs: 3
  hub_nodes: 64
  hub_features: 2
  close_pairs: true
  early_exit: true
sampler:
  batch_size: 32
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
  weight_decay: 0.0
trainer:
  max_steps: 200
  max_time: null
  accelerator: cpu
  devices: 1
  num_nodes: 1
  strategy: auto
  precision: 32-true
  checkpoint_every_n_steps: 500
  log_every_n_steps: 50
  enable_progress_bar: false
  patience: 0
  compile: null
anchors:
  count: 100
  tolerance: 1.0e-06
  close_share: 0.0
  rounds: 1
  routes: 0
evaluation:
  pairs: 8
  figures: false
