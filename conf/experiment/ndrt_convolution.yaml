# @package _global_
# 8 layers of NDRT on blurred, noisy lines of spikes. The Newton step comes by FFT and conjugate gradients.
defaults:
  - override /model: ndrt

model:
  depth: 8
  momentum: true
  width: 1.5
data:
  matrix: convolution
  blur: 1.5
  m: 512
  n: 512
  k: 25
  snr_db: 40
  path: null
trainer:
  max_steps: 200
  batch_size: 16
  validation_signals: 64
evaluation:
  classical: []
  solve: true
  examples: 2
  tolerance: 0.03
