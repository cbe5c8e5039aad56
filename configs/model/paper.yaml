defaults:
  - default

network: modified_mlp
width: 256
depth: 8
hubs: 0
close_pairs: false
loss:
  anchor: 0.0
  tangent: 0.0
  residual: 1.0
  squared_residual: true
