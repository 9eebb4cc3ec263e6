import pytest
import torch
from torch import nn

from lightning_patchpro.bounds.axes import NARROW, blame
from lightning_patchpro.bounds.backward import relax
from lightning_patchpro.bounds.capture import capture


@torch.no_grad()
def blamed(model, lower, upper):
    graph = capture(model, lower.expand(4, *lower.shape))
    relaxed = relax(graph, lower.view(1, -1), upper.view(1, -1), rounding=False)
    return blame(relaxed, torch.tensor([0]))


def test_a_gap_is_divided_among_the_inputs_that_widen_its_neuron():
    model = nn.Sequential(nn.Linear(3, 2), nn.ReLU(), nn.Linear(2, 1))
    # The second neuron is always on. It has the steepest slope, and no gap.
    model[0].weight.data = torch.tensor([[1.0, -1.5, 0], [0, 0, 50]])
    model[0].bias.data = torch.tensor([0, 100.0])
    radius = torch.tensor([1.0, 2, 1])
    assert blamed(model, -radius, radius)[0].tolist() == pytest.approx([0.25, 0.75, 0])


def test_blame_passes_through_a_max_pool_to_the_window_s_leader():
    model = nn.Sequential(nn.MaxPool2d((1, 2)), nn.Tanh(), nn.Flatten())
    lower = torch.tensor([[[-9.0, -1]]])
    assert blamed(model, lower, lower + 2)[0].tolist() == [0, 1]


def test_a_wide_box_is_not_looked_into():
    ones = torch.ones(NARROW + 1)
    assert blamed(nn.Sequential(nn.ReLU()), -ones, ones) is None
