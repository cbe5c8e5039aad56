_target_: lightning.pytorch.loggers.TensorBoardLogger
save_dir: null  # null is the run's folder
name: ""
version: ""
