# @package _global_
# 12 layers of NDRT on 512 Fourier coefficients of 64 x 64 images. A is an FFT, and never a matrix.
defaults:
  - override /model: ndrt

model:
  depth: 12
  momentum: true
data:
  matrix: fourier
  shape: [64, 64]
  m: 1024
  n: 4096
  k: 250
  path: null
trainer:
  max_steps: 200
  batch_size: 16
  validation_signals: 64
evaluation:
  classical: []
  solve: true
  examples: 2
  tolerance: 0.01
