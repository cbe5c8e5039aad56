# Muon takes the matrices, and AdamW the rest.
defaults:
  - soap

name: muon
lr: 1.0e-2
