# Two processes with DDP, which share the default batch between them.
defaults:
  - default
  - _self_

devices: 2
batch_size: 16
