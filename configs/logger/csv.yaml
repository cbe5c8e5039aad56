_target_: lightning.pytorch.loggers.CSVLogger
save_dir: null  # null is the run's folder
name: csv
version: null  # a new one for each sitting, so that resuming overwrites nothing
