# @package _global_
# The noisy_1000 experiment with twice as many unknowns.
defaults:
  - noisy_1000
  - _self_

rival_settings:
  lista:
    model: {stepsize: 8.0, penalty: 2.5, decay: 0.85}
data:
  n: 2000
