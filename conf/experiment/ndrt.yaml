# @package _global_
# 16 layers of NDRT on the standard problem.
defaults:
  - override /model: ndrt

model:
  depth: 16
data:
  m: 600
  n: 2000
  k: 160
  path: null
