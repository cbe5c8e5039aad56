# A null is chosen from the manifold; the run's config.yaml shows what was chosen.
defaults:
  - _self_
  - manifold: peaks
  - model: default
  - sampler: uniform
  - optimizer: soap
  - trainer: default
  - logger: tensorboard
  - callbacks: none
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
recipe: null  # small, or large: a wider network and millions of anchors; null is large on a GPU
source: null  # a point, such as [0,0], for a single-point field
points: null  # a table of points, to train and score around them alone
resume: null  # the folder of a run to continue
init_from: null  # the folder of a run whose weights, hubs and anchors a new one starts from

anchors:
  count: null  # solved paths to learn from
  tolerance: null  # relative error of their lengths
  close_share: null  # share of them whose ends are pulled close
  rounds: null  # in each after the first, the field's flow routes new ones and mends the old
  growth: null  # new ones in each later round, for each of the first
  routes: null  # of the roadmap, tried for each of the first round; 0 for no roadmap

evaluation:
  pairs: null  # held-out pairs on which the run scores itself
  figures: true

hydra:
  output_subdir: null
  job:
    name: train
    chdir: false
  run:  # inside a SLURM job, the variable is set to a name that outlasts requeueing
    dir: outputs/${oc.env:MANIFOLD_EIKONAL_RUN_NAME,${now:%Y-%m-%d_%H-%M-%S_%f}}
  sweep:
    dir: outputs/sweep_${oc.env:MANIFOLD_EIKONAL_RUN_NAME,${now:%Y-%m-%d_%H-%M-%S_%f}}
    subdir: ${hydra.job.num}
  help:
    app_name: manifold-eikonal train
    template: |
      Learn the geodesic distance of a manifold. Settings are Hydra overrides.

      Examples:
        manifold-eikonal train manifold=peaks
        manifold-eikonal train manifold=hypersphere manifold.dim=20
        manifold-eikonal train manifold=terrain manifold.path=dem.tif
        manifold-eikonal train manifold=cost manifold.path=friction.tif
        manifold-eikonal train manifold=occupancy manifold.path=depot.yaml
        manifold-eikonal train manifold=mesh manifold.path=bunny.obj
        manifold-eikonal train manifold=points manifold.path=scan.ply
        manifold-eikonal train -m manifold=euclidean,hypersphere manifold.dim=2,5
        manifold-eikonal train resume=outputs/<run>
        manifold-eikonal train --config-dir my_configs manifold=mine

      Groups (group=option):
      $APP_CONFIG_GROUPS
      Settings (key=value):
      $CONFIG
