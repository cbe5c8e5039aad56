network: shared_encoder
width: null
depth: null
head_width: null
head_depth: null
branches: null
creases: null
cone: null  # whether the network can form a tip, as the distance has at an antipode
fourier_features: null
fourier_scale: null
shape_features: null  # main directions of a wide immersion that the network reads; at least 32
upper_bound: false
hubs: null  # points whose distance to everywhere is tabulated; 0 for none
hub_nodes: null  # about how many nodes their table has
hub_features: null  # principal components of the table that the network reads
early_exit: null  # whether the hubs answer alone where they are enough
close_pairs: null  # whether close pairs are measured directly
loss:
  anchor: 1.0  # weight of the error in the anchors' distances
  tangent: null  # ... in their unit tangents
  residual: null  # ... of the Eikonal residual
  shortfall: null  # weight of a distance below its anchor's, over that of one above it
  squared_residual: false  # the paper's mean square, instead of Huber's loss
