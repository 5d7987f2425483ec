"""Whatever changes a call of a module changes all the methods that stand in for that call."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize, prune

from diagres import (
    ESN,
    CascadeReservoir,
    DeepReservoir,
    DenseReservoir,
    DiagonalReservoir,
    SequenceClassifier,
)
from diagres._engine import sequences
from tests.helpers import DOUBLE, assert_near, noise

WAVE = torch.sin(0.2 * torch.arange(200.0, **DOUBLE))[:, None]
RESERVOIRS = [DiagonalReservoir, CascadeReservoir, DeepReservoir]


def changed(outputs):
    """Applying this twice shows, as it would not with a clamp."""
    return 0.5 * outputs + 0.1


class Changed(ESN):
    def forward(self, *args, **kwargs):
        outputs, state = super().forward(*args, **kwargs)
        return changed(outputs), state


class ChangedInBoth(Changed):
    def step(self, input_t, state=None):
        output, state = super().step(input_t, state)
        return changed(output), state


class ChangedAndMadeOfSteps(ESN):
    def forward(self, inputs, state=None, lengths=None, teacher=None):
        outputs, state = stepped(self, inputs, state)
        return changed(outputs), state


def hooked(*args, **kwargs):
    model = ESN(*args, **kwargs)
    model.register_forward_hook(lambda _, __, result: (changed(result[0]), result[1]))
    return model


def stepped(model, inputs, state=None):
    outputs = []
    for input_t in inputs.unbind(-2):
        output, state = model.step(input_t, state)
        outputs.append(output)
    return torch.stack(outputs, -2), state


def continued(call, prefix, steps):
    """Generate by calling on the whole series again for each step."""
    series = prefix
    for _ in range(steps):
        series = torch.cat([series, call(series)[-1:]])
    return series[len(prefix) :]


def fitted(make, reservoir, **options):
    return make(reservoir, 1, alpha=0.1, **options).fit(WAVE[:-1], WAVE[1:], 20)


def assert_all_methods_give(model, call):
    x = WAVE[:12]
    expected = call(x)
    assert_near(stepped(model, x)[0], expected, 1e-10)
    assert_near(stepped(model, torch.stack([x, x]))[0][1], expected, 1e-10)
    assert_near(model.generate(x, 4), continued(call, x, 4), 1e-10)
    assert_near(model.predict(x), expected, 1e-10)
    assert_near(model(x)[0], expected, 1e-10)


@pytest.mark.parametrize("make", [Changed, ChangedInBoth, ChangedAndMadeOfSteps, hooked])
@pytest.mark.parametrize("standardize", [False, True])
@torch.no_grad()
def test_predict_step_and_generate_give_what_a_call_gives(make, standardize):
    reservoir = DiagonalReservoir(1, 10, seed=0, **DOUBLE)
    plain = fitted(ESN, reservoir, standardize=standardize)
    model = fitted(make, reservoir, standardize=standardize)
    assert_all_methods_give(model, lambda x: changed(plain(x)[0]))


@pytest.mark.parametrize("make", [Changed, hooked])
@torch.no_grad()
def test_with_feedback_a_changed_forward_applies_once(make):
    reservoir = DiagonalReservoir(2, 10, input_scaling=[1, 0.1], seed=0, **DOUBLE)
    expected = changed(fitted(ESN, reservoir, feedback=True).predict(WAVE[:12]))
    model = fitted(make, reservoir, feedback=True)
    assert_near(model.predict(WAVE[:12]), expected, 1e-10)
    assert_near(stepped(model, WAVE[:12])[0], expected, 1e-10)


def test_a_hook_that_comes_between_steps_applies_at_once():
    model = fitted(ESN, DiagonalReservoir(1, 10, seed=0, **DOUBLE))
    expected = stepped(model, WAVE[:5])[0]
    with model.register_forward_pre_hook(lambda _, args: (-args[0], *args[1:])):
        assert_near(stepped(model, -WAVE[:5])[0], expected, 1e-10)
    assert_near(stepped(model, WAVE[:5])[0], expected, 1e-10)


@pytest.mark.parametrize("kind", [*RESERVOIRS, DenseReservoir])
@torch.no_grad()
def test_a_hook_on_the_reservoir_reaches_every_method(kind):
    model = fitted(ESN, kind(1, 10, seed=0, **DOUBLE))
    plain = copy.deepcopy(model)
    model.reservoir.register_forward_hook(lambda _, __, result: (changed(result[0]), result[1]))
    assert_all_methods_give(model, lambda x: plain.readout(changed(plain.reservoir(x)[0])))


class Doubled(nn.Module):
    def forward(self, weight):
        return 2 * weight


def pruned(layer):
    prune.l1_unstructured(layer, "input_weight", 0.5)
    return layer.input_weight_orig, layer.input_weight_mask


def parametrised(layer):
    parametrize.register_parametrization(layer, "input_weight", Doubled())
    return layer.parametrizations.input_weight.original, 2


def first_layer(module):
    return next(part for part in module.modules() if isinstance(part, DiagonalReservoir))


@pytest.mark.parametrize("kind", RESERVOIRS)
@pytest.mark.parametrize("change", [pruned, parametrised])
@torch.no_grad()
def test_every_method_follows_a_computed_weight(kind, change):
    model = fitted(ESN, kind(1, 10, leak_rate=0.7, bias=True, seed=0, **DOUBLE))
    plain = copy.deepcopy(model)
    original, factor = change(first_layer(model))
    state = noise(model.state_size)
    for method in [
        lambda m: m.reservoir.step(WAVE[3], state),
        lambda m: m.step(WAVE[3], state)[0],
        lambda m: m.generate(WAVE[:1], 3),
        lambda m: m.predict(WAVE[:9]),
        lambda m: torch.cat([r.flatten() for r in m(noise(2, 6, 1), state, [6, 2])]),
    ]:
        original *= 1.1
        first_layer(plain).input_weight.copy_(original * factor)
        assert_near(method(model), method(plain), 1e-10)
    assert_near(model.reservoir.float()(WAVE.float())[0], plain.reservoir(WAVE)[0], 1e-5)


@pytest.mark.parametrize("kind", RESERVOIRS)
def test_a_pruned_layer_goes_on_learning(kind):
    reservoir = kind(1, 10, trainable=True, seed=0, **DOUBLE)
    plain = copy.deepcopy(reservoir)
    original, mask = pruned(first_layer(reservoir))
    weight = first_layer(plain).input_weight
    for _ in range(2):  # the second pass must not reuse the first one's graph
        weight.data = original.detach() * mask
        (expected,) = torch.autograd.grad(plain(WAVE)[0].square().sum(), weight)
        (found,) = torch.autograd.grad(reservoir(WAVE)[0].square().sum(), original)
        assert_near(found, expected * mask, 1e-10)
        original.data -= 0.1 * found.sign()


def test_hooks_on_a_cascades_layer_see_its_states_and_gradients():
    cascade = CascadeReservoir(1, 6, 2, trainable=True, seed=0, **DOUBLE)
    alone = CascadeReservoir(1, 6, 1, trainable=True, **DOUBLE)
    alone.layers[0] = copy.deepcopy(cascade.layers[0])
    seen = {}
    first, last = cascade.layers
    first.register_forward_hook(lambda m, _, __, out: seen.update({m: out[0]}), with_kwargs=True)
    last.register_full_backward_hook(lambda m, _, grads: seen.update({m: grads[0]}))
    (3 * cascade(WAVE.clone().requires_grad_())[0]).sum().backward()
    assert_near(seen[first][0], alone(WAVE)[0], 1e-12)
    assert_near(seen[last], torch.full((1, 200, 6), 3.0), 0)


@pytest.mark.parametrize("part", ["readout.weight", "readout.bias", "features.offset"])
@pytest.mark.parametrize("is_parametrised", [False, True])
@torch.no_grad()
def test_steps_follow_a_buffer_that_is_now_trained(part, is_parametrised):
    model = fitted(ESN, DiagonalReservoir(1, 10, seed=0, **DOUBLE), features="tanh")
    owner, name = part.split(".")
    module = getattr(model, owner)
    if is_parametrised:
        parametrize.register_parametrization(module, name, Doubled())
        source = module.parametrizations[name].original
    else:
        source = nn.Parameter(getattr(module, name))
        setattr(module, name, source)
    stepped(model, WAVE[:3])
    source *= 0.25
    assert_all_methods_give(model, lambda x: model(x)[0])


def test_a_classifier_scores_as_it_is_called(monkeypatch):
    class Negated(SequenceClassifier):
        def forward(self, inputs, lengths=None):
            return -super().forward(inputs, lengths)

    monkeypatch.setattr(sequences, "BLOCK_ELEMENTS", 200)
    cases = [noise(5 + i, 1, seed=i) for i in range(7)]
    labels = [0, 1, 0, 1, 0, 1, 0]
    reservoir = DiagonalReservoir(1, 6, seed=0, **DOUBLE)
    expected = -SequenceClassifier(reservoir, 2, alpha=0.1).fit(cases, labels).scores(cases)
    model = Negated(reservoir, 2, alpha=0.1).fit(cases, labels)
    assert_near(model.scores(cases), expected, 1e-10)
    assert_near(model(cases[2]), expected[2], 1e-10)
    assert torch.equal(model.predict(cases), expected.argmax(1))
