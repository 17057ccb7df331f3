# @package _global_
# The problem of the NDRT paper's Table 1, at a k where its four thresholding methods part ways.
data:
  m: 600
  n: 2000
  k: 250
  path: null
evaluation:
  classical: [ndrt, ndrtp, rht, rhtp]
  classical_signals: 50
  curve_signals: 50
