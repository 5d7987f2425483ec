# A trainable stack classifies MNIST-1D. It needs the `examples` extra.
model:
  class_path: diagres.lightning.StackModule
  init_args:
    task: classification
    d_model: 32
    hidden_size: 64
    depth: 3
    learning_rate: 0.01
data:
  class_path: diagres.lightning.Mnist1dData
trainer:
  max_epochs: 25
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  default_root_dir: outputs/mnist1d
