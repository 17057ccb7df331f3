# @package _global_
# 8 layers of NDRTP near the limit of what they recover.
defaults:
  - override /model: ndrtp

model:
  depth: 8
  momentum: true
data:
  m: 150
  n: 500
  k: 60
  path: null
trainer:
  validation_signals: 1024
evaluation:
  signals: 1024
