# @package _global_
# One schedule for a range of k, trained so that it keeps converging when it is run to twice its depth.
defaults:
  - override /model: ndrt

model:
  depth: 12
  momentum: true
data:
  m: 150
  n: 500
  k: [10, 45]
  path: null
trainer:
  overrun: 12
evaluation:
  overrun: 12
