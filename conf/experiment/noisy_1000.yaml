# @package _global_
# The usual benchmark of learned solvers, made nonnegative: VAMP, LISTA and ALISTA against the oracle.
defaults:
  - override /model: vamp

model:
  depth: 16
rivals: [lista, alista]
data:
  m: 250
  n: 1000
  k: 50
  support: bernoulli
  unit_columns: true
  snr_db: 40
  path: null
evaluation:
  signals: 1024
  classical: []
  tolerance: 1.0e-2  # -40 dB, since noise rules out exact recovery
