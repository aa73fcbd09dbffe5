"""What was saved in format 5: a physical posterior with draws, functions and `each=True`."""

from pathlib import Path

import pytest
import saved_models
import torch

import torchgpssm as tg

FILES = Path(__file__).parent / "files"


def test_a_physical_posterior_keeps_its_draws_and_predicts_as_it_did():
    saved = torch.load(FILES / "v5_expected.pt", weights_only=True)
    posterior = tg.load(FILES / "v5_physics.pt", saved_models.dosed())
    assert list(posterior.estimates) == list(saved["estimates"])
    for name, found in posterior.estimates.items():
        assert (found.value, found.sd, *found.interval()) == pytest.approx(saved["estimates"][name])
    ahead = posterior.forecast(None, saved["u"], time=saved["time"], num_samples=64)
    torch.testing.assert_close(ahead.mean, saved["mean"], rtol=1e-4, atol=0)
