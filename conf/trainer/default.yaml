max_steps: 400
batch_size: 32  # fresh signals a step, on each device
learning_rate: 0.03  # Adam's, at the start of a cosine decay
gradient_clip: 1.0  # on the norm
layerwise: false  # grow the depth from 1 over the first half of the steps
overrun: 0  # run each step with up to this many layers past the depth
validate_every: 25  # steps between validations, and so between checkpoints
validation_signals: 256
dtype: float32  # or float64
accelerator: cpu  # or cuda
devices: 1  # more than one trains with DDP
