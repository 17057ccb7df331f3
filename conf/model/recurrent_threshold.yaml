# The Newton direction around a threshold with a memory, which unrolled.fit builds for a blur or a decay.
name: recurrent_threshold
depth: 5  # the number of layers
shape: null  # as [28,28], how x is laid out; null is a line
channels: 32  # between the convolutions
learnable: true  # whether training may change the weights
