# @package _global_
# method="auto" against each single method, near the limit of recovery on every ensemble.
data: {m: 150, n: 500, k: 75}
sweep:
  title: auto against single methods at 150 x 500
  methods:
    auto:
      solve: auto
      grid: &ensembles
        - data: {matrix: [gaussian, folded_gaussian, mixed_sign, bernoulli, left_regular, conditioned], k: 85}
        - data: {magnitudes: flat, k: 65}
        - data: {magnitudes: [uniform, log_normal, simplex], k: 80}
        - data: {matrix: left_regular, noise: peaky, l1_snr: 10, k: 25}
    vamp: {solve: vamp, grid: *ensembles}
    ndrtp: {solve: ndrtp, grid: *ensembles}
    rhtp: {solve: rhtp, grid: *ensembles}
    swap: {solve: swap, grid: *ensembles}
    nnlad: {solve: nnlad, grid: *ensembles}
  trials: 2
  signals: 25
  metrics: [success]
