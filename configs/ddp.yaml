# A closed-form fit on two CPU processes. For GPUs, set `accelerator: gpu`.
model:
  class_path: diagres.lightning.ClosedFormModule
  init_args:
    hidden_size: 200
    features: mixed
data:
  class_path: diagres.lightning.TaskData
  init_args:
    name: lorenz
trainer:
  accelerator: cpu
  devices: 2
  strategy: ddp
  max_epochs: 1
  log_every_n_steps: 1
  default_root_dir: outputs/ddp
