name: soap
lr: null
betas: [0.95, 0.99]
schedule: linear  # warm up, then fall to zero at the last step; or cosine, or exponential
warmup_steps: 100
decay_rate: 0.9  # the exponential schedule's factor over decay_steps
decay_steps: 2000
clip_norm: 1.0  # 0 is no clipping
weight_decay: 0.0
