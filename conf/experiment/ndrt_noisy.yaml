# @package _global_
# Bian et al., Figure 3: Figure 2 with noise of norm 1e-4.
defaults:
  - ndrt_success
  - _self_

data: {noise_norm: 1.0e-4}
sweep:
  title: Bian et al., Figure 3
