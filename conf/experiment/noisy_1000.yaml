# @package _global_
# The usual benchmark of learned solvers, made nonnegative: VAMP, LISTA and ALISTA against the oracle.
defaults:
  - override /model: vamp

model:
  depth: 16
rivals: [lista, alista]
rival_settings:  # chosen on validation signals
  lista:
    model: {stepsize: 5.0, penalty: 2.0, decay: 0.8}
    trainer: {learning_rate: 0.2}
  alista:
    model: {stepsize: 0.8, penalty: 2.0, decay: 0.8, selection: 0.22}
    trainer: {learning_rate: 0.002}  # higher rates end worse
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
