max_steps: null
patience: null  # steps with no gain after which the run winds down; 0, or max_steps alone, for never
max_time: null  # seconds or DD:HH:MM:SS; the run then stops and can be resumed
accelerator: cpu
devices: 1
num_nodes: 1
strategy: auto
precision: 32-true  # or 64-true
compile: null  # whether the loss and its gradient are compiled; null chooses by the run's length
checkpoint_every_n_steps: 500
log_every_n_steps: 50
enable_progress_bar: true
