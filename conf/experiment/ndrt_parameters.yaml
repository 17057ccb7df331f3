# @package _global_
# Bian et al., Figure 1: how NDRTP's success depends on its stepsize and on eps.
data: {m: 600, n: 2000, k: 250}
sweep:
  title: Bian et al., Figure 1
  grid: {data: {k: 5 to 400 by 5}}
  methods:
    NDRTP_by_stepsize:
      classic: ndrtp
      options: {eps: 0.5}
      grid: {options: {stepsize: [0.1, 1, 3, 5, 8, 10]}}
    NDRTP_by_eps:
      classic: ndrtp
      options: {stepsize: 8}
      grid: {options: {eps: [0.01, 0.1, 0.3, 0.5, 0.7, 1]}}
  trials: 50
  metrics: [success]
  levels: [0.5]
  plots:
    success: {x: data.k, y: success, panels: method}
  protocols:
    quick:  # a quarter of the size
      trials: 8
      grid: {data: {m: 150, n: 500, k: 15 to 90 by 15}}
