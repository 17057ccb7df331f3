# @package _global_
# The ndrtp experiment with a learned support width in each layer. The start is tuned at this width.
defaults:
  - ndrtp
  - _self_

model:
  width: 1.5
trainer:
  max_steps: 150
  validation_signals: 256
