# @package _global_
# The noisy_1000 experiment with twice as many unknowns.
defaults:
  - noisy_1000
  - _self_

rival_settings:
  lista:
    model: {stepsize: 8.0, penalty: 2.5, decay: 0.85}
  alista:
    model: {stepsize: 0.7, decay: 0.79, selection: 0.24}
data:
  n: 2000
