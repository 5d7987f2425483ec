# Sequential Fashion-MNIST. The three fashion_*.yaml files differ only in the cell.
seed_everything: 0
model:
  class_path: diagres.lightning.RecurrentModule
  init_args:
    cell: gated
    task: classification
data:
  class_path: diagres.lightning.FashionMnistData
trainer:
  max_time: "00:00:02:00"
  max_epochs: -1
  gradient_clip_val: 1.0
  default_root_dir: outputs/fashion_gated
