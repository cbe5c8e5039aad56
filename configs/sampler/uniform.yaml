batch_size: null  # pairs in one step, over all devices
close_share: null  # share of sampled pairs whose q is pulled towards p
curvature_share: 0.0  # share of sampled points drawn in proportion to |R|
chains: 1024
step_size: 0.1  # of a Metropolis-Hastings proposal, as a share of the box
burn_in: 100
