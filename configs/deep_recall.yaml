# A trainable stack learns to repeat white noise 100 steps later.
model:
  class_path: diagres.lightning.StackModule
  init_args:
    d_model: 16
    hidden_size: 256
    depth: 2
data:
  class_path: diagres.lightning.TaskData
  init_args:
    name: delay_recall
    steps: 100000
    options: {delay: 100}
    window: 300
    batch_size: 4
trainer:
  max_epochs: 10
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  default_root_dir: outputs/deep_recall
