defaults:
  - uniform

curvature_share: 0.5
