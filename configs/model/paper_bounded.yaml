defaults:
  - paper

upper_bound: true
