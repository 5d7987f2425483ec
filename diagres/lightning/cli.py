"""``diagres fit|validate|test|predict``: LightningCLI over diagres's modules."""

import argparse
import pickle
import re
import traceback
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule, LightningModule
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from diagres.lightning.data import SeriesData
from diagres.readouts.distributed import gather_objects


class DiagresCLI(LightningCLI):
    """Takes the model's sizes from the data, and writes predictions to a file."""

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for size in ("input_size", "output_size"):
            parser.link_arguments(f"data.{size}", f"model.init_args.{size}", apply_on="instantiate")

    def predict(self, **arguments: Any) -> None:
        """Write the predictions for the test part to predictions.csv in the root directory."""
        trainer, data = self.trainer, self.datamodule
        arguments["return_predictions"] = True
        batches: Any = trainer.predict(**arguments)
        if not isinstance(data, SeriesData):
            return
        group = torch.distributed.group.WORLD if trainer.world_size > 1 else None
        shares = gather_objects([window for batch in batches for window in batch.cpu()], group)
        if trainer.is_global_zero:  # the windows were dealt round the processes
            count = sum(map(len, shares))
            windows = torch.stack([shares[i % len(shares)][i // len(shares)] for i in range(count)])
            path = Path(trainer.default_root_dir, "predictions.csv")
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savetxt(path, data.to_series(windows).numpy(), delimiter=",")
            print(f"wrote {path}")


def run(arguments: list[str] | None = None) -> LightningCLI:
    """Run a subcommand from ``arguments``, or from the command line."""
    try:
        return DiagresCLI(
            LightningModule,
            LightningDataModule,
            subclass_mode_model=True,
            subclass_mode_data=True,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            parser_kwargs={"exit_on_error": False},
            save_config_kwargs={"overwrite": True},
            args=arguments,
        )
    except (MisconfigurationException, ValueError, argparse.ArgumentError) as error:
        raise ValueError(_root_cause(str(error))) from error
    except (pickle.UnpicklingError, EOFError, IndexError, KeyError, RuntimeError) as error:
        if not _came_from_loading(error):
            raise
        reason = " ".join(str(error).split())[:300]
        raise ValueError(f"the checkpoint is damaged, or is for another model: {reason}") from error


def _root_cause(message: str) -> str:
    """jsonargparse buries a class's own complaint in a report on every type it tried."""
    found = re.search(r"Errors:\s+- (.*?)\s+- Expected a <class 'NoneType'>", message, re.DOTALL)
    return found[1] if found else message


def _came_from_loading(error: Exception) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_code.co_name in ("load", "load_model_state_dict") for frame, _ in frames)
