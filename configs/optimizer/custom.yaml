# Any torch optimiser. It is given lr, and the keys that you add with +optimizer.<key>=.
defaults:
  - soap

name: custom
_target_: ???
lr: 1.0e-3
