"""The training entry point to copy into your own project.

Any LightningModule or LightningDataModule that this file can import can be named in the YAML.

    python scripts/train.py fit --config configs/mso.yaml
"""

from diagres.lightning.cli import run

if __name__ == "__main__":
    run()
