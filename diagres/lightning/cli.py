"""``diagres fit|validate|test|predict``: LightningCLI over diagres's modules."""

import argparse
import contextlib
import copy
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule, LightningModule
from lightning.pytorch.cli import ArgsType, LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from diagres._warnings import DiagresWarning, warn
from diagres.lightning.classes import ClassificationData
from diagres.lightning.closed_form import ClosedFormModule
from diagres.lightning.data import SeriesData
from diagres.readouts.distributed import gather_objects
from diagres.readouts.ridge import NotFittedError


class DiagresCLI(LightningCLI):
    """Takes the model's sizes from the data, and writes predictions to a file."""

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for size in ("input_size", "output_size"):
            parser.link_arguments(f"data.{size}", f"model.init_args.{size}", apply_on="instantiate")

    def parse_arguments(self, parser: LightningArgumentParser, args: ArgsType) -> None:
        super().parse_arguments(parser, args)
        with _blaming_the_checkpoint():  # before Lightning reads its hyperparameters
            self._saved_weights()

    def after_instantiate_classes(self) -> None:
        if (weights := self._saved_weights()) is not None:
            with _blaming_the_checkpoint(), warnings.catch_warnings(action="ignore"):
                copy.deepcopy(self.model).load_state_dict(weights, self.model.strict_loading)
        elif self.subcommand != "fit" and not self._checkpoint():
            message = (
                f"the model is untrained; give {self.subcommand} a checkpoint with --ckpt_path"
            )
            if isinstance(self.model, ClosedFormModule):
                raise NotFittedError(message)
            warn(DiagresWarning, message)

    def predict(self, **arguments: Any) -> None:
        """Write the predictions for the test part to predictions.csv in the root directory."""
        trainer = self.trainer
        data = self.datamodule
        arguments["return_predictions"] = True
        batches: Any = trainer.predict(**arguments)
        if not isinstance(data, SeriesData | ClassificationData):
            return
        group = torch.distributed.group.WORLD if trainer.world_size > 1 else None
        shares = gather_objects([sample for batch in batches for sample in batch.cpu()], group)
        if trainer.is_global_zero:  # the samples were dealt round the processes
            count = sum(map(len, shares))
            outputs = torch.stack([shares[i % len(shares)][i // len(shares)] for i in range(count)])
            path = Path(trainer.default_root_dir, "predictions.csv")
            path.parent.mkdir(parents=True, exist_ok=True)
            if isinstance(data, SeriesData):
                np.savetxt(path, data.to_series(outputs).numpy(), delimiter=",")
            else:
                np.savetxt(path, np.array(data.classes)[outputs.argmax(1).numpy()], "%s")
            print(f"wrote {path}")

    def _checkpoint(self) -> str | None:
        return self.config[self.config["subcommand"]].get("ckpt_path")

    def _saved_weights(self) -> dict[str, torch.Tensor] | None:
        if (
            not (path := self._checkpoint()) or not Path(path).is_file()
        ):  # it may be "last" or a URL
            return None
        return torch.load(path, "cpu", weights_only=True)["state_dict"]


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


def _root_cause(message: str) -> str:
    """jsonargparse buries a class's own complaint in a report on every type it tried."""
    found = re.search(r"Errors:\s+- (.*?)\s+- Expected a <class 'NoneType'>", message, re.DOTALL)
    return found[1] if found else message


@contextlib.contextmanager
def _blaming_the_checkpoint() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # unpickling raises many kinds
        reason = " ".join(str(error).split())[:300]
        raise ValueError(f"the checkpoint is damaged, or is for another model: {reason}") from error
