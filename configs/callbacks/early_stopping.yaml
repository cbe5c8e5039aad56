early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val/relative_l2
  patience: 3
  stopping_threshold: null  # an error that is good enough
