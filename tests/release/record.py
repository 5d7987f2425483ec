"""Write the files of a release. Run it with that release on the path, and never again:

PYTHONPATH=RELEASE:RELEASE/kernels python tests/release/record.py tests/release/format_N
"""

import json
import pickle
import sys
from pathlib import Path

import cases
import lightning
import torch

import diagres


def main(directory):
    print("recording", diagres.__file__)
    signatures = sorted(cases.public_signatures().items())
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in signatures)
    (directory / "signatures.json").write_text(f"{{\n{lines}\n}}\n")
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


if __name__ == "__main__":
    main(Path(sys.argv[1]))
