"""Write the files of a release. Run it with that release on the path, and never again:

PYTHONPATH=RELEASE:RELEASE/kernels python tests/release/record.py tests/release/FOLDER

Commit 50fa861 wrote ``format_1``, and commit 6a00175 the folder of that name.
"""

import json
import pickle
import sys
from pathlib import Path

import cases
import lightning
import torch

import diagres


def record_signatures(directory):
    signatures = sorted(cases.public_signatures().items())
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in signatures)
    (directory / "signatures.json").write_text(f"{{\n{lines}\n}}\n")


def record_recurrent_layers(directory):
    records = {}
    for name, build in cases.RECURRENT.items():
        rnn = cases.as_if_trained(build())
        diagres.save(rnn, directory / f"{name}.safetensors")
        records[name] = {
            "outputs": cases.recurrent_outputs(rnn),
            "state_dict": rnn.state_dict(),
            "module": rnn,
        }
    torch.save(records, directory / "recurrent.pt")


def record_models(directory):
    outputs = {name: build() for name, build in cases.SERIES.items()}
    state_dicts, pickles = {}, {}
    for name, build in cases.MODELS.items():
        model = build()
        diagres.save(model, directory / f"{name}.safetensors")
        outputs[name], state_dicts[name] = cases.outputs(model), model.state_dict()
        pickles[name] = pickle.dumps(model)
    for name, build in cases.MODULES.items():
        lightning.seed_everything(0)
        module = build()
        trainer = lightning.Trainer(max_epochs=1, logger=False, enable_checkpointing=False)
        trainer.fit(module, cases.loader(module))
        trainer.save_checkpoint(directory / f"{name}.ckpt")
        outputs[name] = cases.outputs(module)
    torch.save(outputs, directory / "outputs.pt")
    torch.save(state_dicts, directory / "state_dicts.pt")
    (directory / "models.pickle").write_bytes(pickle.dumps(pickles))


RECORDERS = {"format_1": record_models, "6a00175": record_recurrent_layers}

if __name__ == "__main__":
    print("recording", diagres.__file__)
    folder = Path(sys.argv[1])
    record_signatures(folder)
    RECORDERS[folder.name](folder)
