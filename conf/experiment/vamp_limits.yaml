# @package _global_
# Where VAMP ends, not told k, for other magnitudes and other matrices.
data: {m: 600, n: 2000, k: 230}
sweep:
  title: VAMP at 600 x 2000
  grid: {data: {k: [230]}}
  methods:
    half-normal: {solve: vamp, told_k: false, grid: {data: {k: [330, 350, 370, 390]}}}
    flat: {solve: vamp, told_k: false, grid: {data: {magnitudes: flat, k: [230, 250, 270, 290]}}}
    uniform: {solve: vamp, told_k: false, grid: {data: {magnitudes: uniform, k: [230, 310, 335, 360]}}}
    log-normal: {solve: vamp, told_k: false, grid: {data: {magnitudes: log_normal, k: [230, 300, 325, 350]}}}
    condition 10:
      {solve: vamp, told_k: false, grid: {data: {matrix: conditioned, condition: 10, k: [330, 360, 390]}}}
    condition 1000:
      {solve: vamp, told_k: false, grid: {data: {matrix: conditioned, condition: 1000, k: [330, 360, 390]}}}
    0/1 matrix: {solve: vamp, told_k: false, grid: {data: {matrix: bernoulli, k: [330, 360, 390]}}}
  trials: 4
  signals: 25
  metrics: [success, iterations]
  levels: [0.9, 0.5]
  plots:
    success: {x: data.k, y: success}
