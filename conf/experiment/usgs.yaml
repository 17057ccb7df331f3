# @package _global_
# Mixtures of four spectra of the USGS mineral library. Give the file: data.path=USGS_1995_Library.mat
defaults:
  - override /model: ndrtp

data:
  variable: datalib
  columns: "3:"
  k: 4
  snr_db: 50
evaluation:
  classical_signals: 256
