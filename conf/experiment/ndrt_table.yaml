# @package _global_
# Bian et al., Table 1: the k at which each method's success rate falls to 90%, 80% and 50%.
data: {m: 600, n: 2000, k: 250}
sweep:
  title: Bian et al., Table 1
  grid:
    data: {support: [exact], k: 5 to 400 by 5}
  methods:
    RHT: {classic: rht}
    RHTP: {classic: rhtp}
    NNOMP: {classic: nnomp}
    NNSP: {classic: nnsp}
    NDRT: {classic: ndrt}
    NDRTP: {classic: ndrtp}
  trials: 50
  metrics: [success, iterations, seconds]
  levels: [0.9, 0.8, 0.5]
  plots:
    success: {x: data.k, y: success, panels: data.support}
  protocols:
    quick:
      trials: 6
      grid: {data: {k: [160, 240, 320]}}  # for a checkpoint, or a method chosen by override
      methods:
        RHT: {grid: {data: {k: [210, 240, 270]}}}
        RHTP: {grid: {data: {k: [260, 290, 320]}}}
        NNOMP: {grid: {data: {k: [120, 160, 200]}}}
        NNSP: {grid: {data: {k: [250, 285, 320]}}}
        NDRT: {grid: {data: {k: [230, 260, 290]}}}
        NDRTP: {grid: {data: {k: [280, 315, 350]}}}
    transitions:  # the paper's 50 trials, only around each transition, for both ways to draw the support
      grid: {data: {support: [exact, replacement], k: 160 to 340 by 30}}
      methods:
        RHT:
          grid:
            - data: {support: exact, k: [210, 235, 255]}
            - data: {support: replacement, k: [220, 235, 265]}
        RHTP:
          grid:
            - data: {support: exact, k: [270, 290, 305]}
            - data: {support: replacement, k: [290, 305, 325]}
        NNOMP:
          grid:
            - data: {support: exact, k: [110, 130, 155, 180]}
            - data: {support: replacement, k: [175, 205, 235, 260, 300]}
        NNSP:
          grid:
            - data: {support: exact, k: [255, 270, 295]}
            - data: {support: replacement, k: [270, 295, 320]}
        NDRT:
          grid:
            - data: {support: exact, k: [230, 250, 270]}
            - data: {support: replacement, k: [250, 265, 290]}
        NDRTP:
          grid:
            - data: {support: exact, k: [290, 310, 325]}
            - data: {support: replacement, k: [310, 325, 345]}
