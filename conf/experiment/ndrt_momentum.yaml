# @package _global_
# The ndrt experiment with a learned momentum in each layer.
defaults:
  - ndrt
  - _self_

model:
  momentum: true
