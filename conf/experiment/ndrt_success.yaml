# @package _global_
# Bian et al., Figure 2: success, and the time of a success where at least 80% succeed, without noise.
data: {m: 600, n: 2000, k: 250}
sweep:
  title: Bian et al., Figure 2
  grid: {data: {k: 5 to 400 by 5}}
  methods:
    NDRTP: {classic: ndrtp}
    NDRT: {classic: ndrt}
    RHTP: {classic: rhtp}
    RHT: {classic: rht}
    NNSP: {classic: nnsp}
    NNOMP: {classic: nnomp}
  trials: 50
  metrics: [success, success_seconds]
  levels: [0.5]
  plots:
    success: {x: data.k, y: success}
    time: {x: data.k, y: success_seconds, log: success_seconds, min_success: 0.8}
  protocols:
    quick:  # a quarter of the size
      trials: 10
      grid: {data: {m: 150, n: 500, k: 15 to 90 by 15}}
