# @package _global_
# Learned NNLAD on a left-regular graph with one corrupted measurement.
# benchmarks/nnlad_iterations.py counts the iterations that Algorithm 1 needs for the same error.
defaults:
  - override /model: nnlad

data:
  {m: 256, n: 1024, k: 32, matrix: left_regular, degree: 10, magnitudes: simplex, noise: peaky, l1_snr: 10, path: null}
trainer:
  max_steps: 300
  learning_rate: 0.02
evaluation:
  classical: [nnlad_lp, nnls]
