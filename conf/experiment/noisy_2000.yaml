# @package _global_
# The noisy_1000 experiment with twice as many unknowns.
defaults:
  - noisy_1000
  - _self_

data:
  n: 2000
