# A regularised Newton step, then ReLU and hard thresholding.
name: ndrt
depth: 16
stepsize: auto
eps: null
learnable: true
tied: false
momentum: false
width: null
