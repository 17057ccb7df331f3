# @package _global_
# Every kind of method on the standard problem, through solve. VAMP and NNLS are not told k.
data: {m: 600, n: 2000, k: 350}
sweep:
  title: Exact recovery at 600 x 2000
  grid: {data: {k: 120 to 400 by 20}}
  methods:
    VAMP: {solve: vamp, told_k: false, grid: {data: {k: [120, 300, 330, 350, 370, 385, 400]}}}
    NDRTP: {solve: ndrtp, grid: {data: {k: [120, 260, 290, 310, 330, 350]}}}
    RHTP: {solve: rhtp, grid: {data: {k: [120, 250, 275, 300, 325]}}}
    NNLS: {solve: nnls, told_k: false, grid: {data: {k: [120, 240, 265, 290, 315]}}}
    NNSP: {solve: nnsp, grid: {data: {k: [120, 250, 285, 320]}}}
    NDRT: {solve: ndrt, grid: {data: {k: [120, 210, 235, 260, 285, 310]}}}
    RHT: {solve: rht, grid: {data: {k: [120, 190, 215, 240, 265, 290]}}}
    NNOMP: {solve: nnomp, grid: {data: {k: [120, 165, 210]}}}
  trials: 4
  signals: 16
  metrics: [success, iterations]
  levels: [0.9, 0.5]
  plots:
    success: {x: data.k, y: success}
