manifold: '<Formula: 2-dimensional, on x in [0, 1] (periodic), y in [0, 1] (periodic)>'
seed: 0
source: null
model:
  network: shared_encoder
  width: 4
  depth: 3
  head_width: 4
  head_depth: 2
  branches: 4
  creases: 8
  fourier_features: 2
  fourier_scale: 0.7
  upper_bound: false
  loss:
    anchor: 1.0
    tangent: 0.04
    residual: 0.004
    squared_residual: false
  hubs: 0
  hub_nodes: 2500
  hub_features: 0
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
trainer:
  max_steps: 60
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
anchors:
  count: 40
  tolerance: 0.0005
  close_share: 0.0
  rounds: 1
  routes: 0
evaluation:
  pairs: 8
  figures: false
