import warnings

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, TensorDataset

from diagres import ESN, NotFittedError, analysis, data
from diagres.lightning import (
    ClassificationData,
    ClosedFormModule,
    FileData,
    SeriesData,
    StackModule,
    TaskData,
)
from diagres.lightning.cli import run
from diagres.lightning.data import TASKS
from tests.helpers import ROOT, assert_near, noise, run_python
from tests.models.test_distributed import LOOPBACK

# Lightning's advice on workers, logging and directories, and its use of torch's older helpers.
pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore:::jsonargparse")
QUIET = {
    "logger": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "accelerator": "cpu",
}


@pytest.fixture(autouse=True)
def _scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(name, config, *options):
    return [
        name,
        "--config",
        str(ROOT / f"configs/{config}.yaml"),
        "--trainer.accelerator=cpu",
        *options,
    ]


def checkpoint_in(directory):
    return max(directory.rglob("*.ckpt"))


def single_fit(module, datamodule):
    windows = datamodule.parts[0]
    batch = next(iter(DataLoader(windows, len(windows))))
    model = module.model
    return ESN(model.reservoir, 1, model.features, model.readout.alpha).fit(*batch)


@pytest.mark.parametrize(("config", "limit"), [("mso", 1e-9), ("laser", 0.08)])
def test_closed_form_configs(config, limit, tmp_path):
    run(command("fit", config))
    saved = f"--ckpt_path={checkpoint_in(tmp_path)}"
    assert run(command("validate", config, saved)).trainer.callback_metrics["val_nrmse"] < 2 * limit
    logged = run(command("test", config, saved)).trainer.callback_metrics["test_nrmse"]
    series = run(command("predict", config, saved)).datamodule
    truth = (
        series.parts[2].targets[series.parts[2].steps.start :] * series.target_scale
        + series.target_mean
    )
    found = analysis.nrmse(np.loadtxt(tmp_path / f"outputs/{config}/predictions.csv"), truth)
    assert found < limit
    assert found == pytest.approx(float(logged), rel=1e-2, abs=1e-12)


def test_stack_learns_and_resumes(tmp_path):
    small = [
        "--data.steps=8000",
        "--data.options={delay: 10}",
        "--data.window=50",
        "--data.washout=20",
        "--model.hidden_size=32",
    ]
    first = run(command("fit", "deep_recall", *small, "--trainer.max_epochs=2")).trainer
    path = checkpoint_in(tmp_path)
    assert torch.load(path, weights_only=True)["global_step"] == first.global_step
    second = run(
        command("fit", "deep_recall", *small, "--trainer.max_epochs=6", f"--ckpt_path={path}")
    ).trainer
    assert second.global_step == 3 * first.global_step
    assert second.callback_metrics["val_nrmse"] < min(0.3, first.callback_metrics["val_nrmse"])


def test_ddp_config_counts_each_sample_once(tmp_path):
    options = [
        "--data.steps=2700",
        "--data.batch_size=1",
        "--model.alpha=1e-3",
        "--trainer.precision=64-true",
    ]
    run_python(
        ROOT / "scripts/train.py",
        *command("fit", "ddp", *options),
        cwd=tmp_path,
        MASTER_ADDR="127.0.0.1",
        **LOOPBACK,
    )
    module = ClosedFormModule.load_from_checkpoint(
        checkpoint_in(tmp_path), weights_only=True
    ).double()
    series = TaskData("lorenz", 2700)
    assert len(series.parts[0]) % 2  # so the sampler pads
    assert_near(module.model.readout.weight, single_fit(module, series).readout.weight, 1e-5)


@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-mixed", "bf16-true"])
@pytest.mark.parametrize("build", [ClosedFormModule, StackModule])
@pytest.mark.parametrize("task", ["regression", "classification"])
def test_tasks_and_precisions(task, build, precision, tmp_path):
    labels, lengths = torch.arange(32) % 2, torch.randint(8, 13, (32,))
    inputs = noise(32, 12, 1) + 2 * labels[:, None, None]
    targets = labels if task == "classification" else inputs.roll(1, 1)
    loader = DataLoader(TensorDataset(inputs, targets, lengths), 8)
    options = {"learning_rate": 0.02, "d_model": 8, "depth": 1} if build is StackModule else {}
    module = build(
        1, 2 if task == "classification" else 1, hidden_size=16, task=task, washout=1, **options
    )
    trainer = lightning.Trainer(
        max_epochs=15 if options else 1,
        precision=precision,
        check_val_every_n_epoch=15 if options else 1,
        **QUIET,
    )
    trainer.fit(module, loader, loader)
    metrics = trainer.callback_metrics
    assert metrics["val_accuracy"] > 0.9 if task == "classification" else metrics["val_nrmse"] < 0.3
    assert (
        torch.load(checkpoint_in(tmp_path), weights_only=True)["hyper_parameters"]["task"] == task
    )


def test_closed_form_resumes_to_the_same_readout(tmp_path):
    series, module = (
        TaskData("narma", 1500, window=100, batch_size=3),
        ClosedFormModule(1, 1, 20, alpha=0.1),
    )
    lightning.Trainer(max_epochs=1, **QUIET).fit(module, series)
    assert_near(module.model.readout.weight, single_fit(module, series).readout.weight, 1e-5)
    resumed = ClosedFormModule(1, 1, 20, alpha=0.1)
    lightning.Trainer(max_epochs=2, **QUIET).fit(resumed, series, ckpt_path=checkpoint_in(tmp_path))
    assert_near(resumed.model.readout.weight, module.model.readout.weight, 1e-5)


@pytest.mark.parametrize("name", TASKS)
def test_splits_follow_time_and_hold_each_target_once(name):
    series = TaskData(name, 1000, window=70, washout=30)
    targets = torch.cat(
        [targets for part in series.parts for _, targets in map(part.__getitem__, range(len(part)))]
    )
    assert torch.equal(targets[~targets.isnan()], series.parts[0].targets[30:, 0])


def test_file_data_is_scaled_on_the_training_part(tmp_path):
    values = data.mso(1001) + torch.arange(1001)[:, None] / 50
    np.savetxt(tmp_path / "series.txt", values, header="level")
    series = FileData(str(tmp_path / "series.txt"), ["level"])
    assert_near(series.input_mean, values[:600].mean(0), 1e-12)
    assert_near(series.target_scale, values[1:601].std(0, correction=0), 1e-12)
    assert_near(series.to_series(next(iter(series.test_dataloader()))[1]), values[801:], 1e-12)


def test_targets_in_a_list_keep_their_digits():
    values = (1e8 + np.arange(2000) % 7.0).tolist()
    assert len(SeriesData(values, values).parts[0].targets.unique()) == 7


def test_a_checkpoint_scales_new_data_as_its_own(tmp_path):
    values = data.mso(3000, oscillators=2) * 10 + 100
    other = values.clone()
    other[:1000] += 200  # the test part is the same
    module, trainer = ClosedFormModule(1, 1, 60, features="tanh"), one_epoch()
    trainer.fit(module, SeriesData(values[:-1], values[1:]))
    path = checkpoint_in(tmp_path)
    for model, options in [
        (module, {}),
        (ClosedFormModule(1, 1, 60, features="tanh"), {"ckpt_path": path}),
        (ClosedFormModule.load_from_checkpoint(path, weights_only=True), {}),
    ]:
        series = type("Other", (SeriesData,), {})(other[:-1], other[1:])
        found = series.to_series(torch.cat(one_epoch().predict(model, series, **options)))
        assert_near(found, values[-len(found) :], 1e-4)


def one_epoch(*callbacks, **options):
    return lightning.Trainer(max_epochs=1, callbacks=list(callbacks), **QUIET, **options)


INPUTS = noise(12, 40, 1)
TARGETS = INPUTS.roll(1, 1) + 0.3 * noise(12, 40, 1, seed=1)


def loader_of(rows=slice(None), inputs=INPUTS):
    return DataLoader(TensorDataset(inputs[rows], TARGETS[rows]), 4)


def weight_of(module, rows=slice(None)):
    model = ESN(module.model.reservoir, 1, alpha=module.model.readout.alpha)
    return model.fit(INPUTS[rows], TARGETS[rows]).readout.weight


def test_step_checkpoints_load_and_resume(tmp_path):
    class Use(lightning.Callback):
        def on_train_epoch_end(self, trainer, module):
            self.outputs = module(INPUTS)

    saver, use = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=1, save_top_k=-1), Use()
    one_epoch(saver, use).fit(module := ClosedFormModule(1, 1, 10, alpha=0.1), loader_of())
    assert_near(use.outputs, module(INPUTS), 0)
    for step in (1, 3):
        path = tmp_path / f"step={step}.ckpt"
        loaded = ClosedFormModule.load_from_checkpoint(path, weights_only=True)
        assert_near(loaded.model.readout.weight, weight_of(module, slice(4 * step)), 1e-4)
        one_epoch().fit(loaded, loader_of(), ckpt_path=path)
        assert_near(loaded.model.readout.weight, weight_of(module), 1e-4)


def test_a_failed_pass_changes_nothing():
    module, broken = ClosedFormModule(1, 1, 10, alpha=0.1), INPUTS.clone()
    broken[-1] = torch.nan
    with pytest.raises(ValueError, match="finite"):
        one_epoch().fit(module, loader_of(inputs=broken))
    with pytest.raises(NotFittedError):
        one_epoch().validate(module, loader_of())
    one_epoch().fit(module, loader_of(), loader_of())
    with pytest.raises(ValueError, match="finite"):
        one_epoch().fit(module, loader_of(inputs=-broken))
    one_epoch().validate(module, loader_of())
    assert_near(module.model.readout.weight, weight_of(module), 1e-4)


@pytest.mark.parametrize("build", [ClosedFormModule, StackModule])
def test_several_loaders_and_dictionaries(build):
    named = DataLoader(
        [{"inputs": x, "targets": y} for x, y in zip(INPUTS, TARGETS, strict=True)][8:], 4
    )
    module, trainer = build(1, 1, hidden_size=10), one_epoch()
    trainer.fit(module, {"a": loader_of(slice(8)), "b": named})  # the shorter one cycles
    if build is ClosedFormModule:
        assert_near(module.model.readout.weight, weight_of(module), 1e-4)
    trainer.test(module, loaders := [loader_of(slice(8)), named], verbose=False)
    logged = dict(trainer.callback_metrics)
    for index, outputs in enumerate(trainer.predict(module, loaders)):
        rmse = (torch.cat(outputs) - TARGETS.split(8)[index]).square().mean().sqrt()
        assert_near(logged[f"test_rmse/dataloader_idx_{index}"], rmse, 1e-5)
    with pytest.raises(TypeError, match="keys"):
        trainer.test(module, DataLoader([{"signal": INPUTS[0]}]))


def test_alpha_from_validation():
    alphas, held_out = [1e-3, 10.0, 1e5], (INPUTS, -TARGETS)
    module = ClosedFormModule(1, 1, 10, alpha=alphas, alpha_from_validation=True)
    one_epoch().fit(module, loader_of(), DataLoader(TensorDataset(*held_out), 5))
    assert module.model.readout.selected_alpha == 1e5  # cross-validation takes a small one
    with pytest.raises(ValueError, match="validation loader"):
        one_epoch().fit(module, loader_of())


def test_a_resumed_fit_takes_the_trainers_precision(tmp_path):
    one_epoch(precision="64-true").fit(StackModule(1, 1, 4, 4, 1), loader_of())
    module, trainer = StackModule(1, 1, 4, 4, 1), lightning.Trainer(max_epochs=2, **QUIET)
    trainer.fit(module, loader_of(), ckpt_path=checkpoint_in(tmp_path))
    assert module.encoder.weight.dtype == torch.float32


def test_classification_data_with_names_ragged_cases_and_workers():
    waves = [100 + torch.sin((0.2, 0.9)[i % 2] * torch.arange(30 + i)) for i in range(30)]
    cases = ClassificationData(waves, ["slow", "fast"] * 15, num_workers=1)
    assert sorted(n for part in cases.parts for n in part.tensors[2].tolist()) == [*range(30, 60)]
    module = ClosedFormModule(1, 2, 10, "classification", "tanh", alpha_from_validation=True)
    (trainer := one_epoch()).fit(module, cases)
    assert trainer.test(module, cases, verbose=False)[0]["test_accuracy"] == 1


def test_mnist1d_config_trains_and_predicts(tmp_path):
    small = ["--data.samples=1000", "--data.batch_size=25", "--model.depth=1"]
    trainer = run(command("fit", "mnist1d", *small, "--trainer.max_epochs=6")).trainer
    assert trainer.callback_metrics["val_accuracy"] > 0.25
    with warnings.catch_warnings(record=True, action="always") as caught:
        run(command("predict", "mnist1d", *small))
    assert any("untrained" in str(warning.message) for warning in caught)
    assert np.loadtxt(tmp_path / "outputs/mnist1d/predictions.csv").shape == (200,)
    with pytest.raises(ValueError, match="checkpoint is damaged, or is for another model"):
        run(command("test", "mso", f"--ckpt_path={truncated(checkpoint_in(tmp_path))}"))


def truncated(path):
    path.write_bytes(path.read_bytes()[:1000])
    return path
