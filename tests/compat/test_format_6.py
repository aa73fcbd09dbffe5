"""What was saved in format 6: a weighted pool in the second form, with a prior on its noise."""

import torch
from examples import FILES

import torchgpssm as tg


def test_a_file_and_a_state_dict_predict_as_they_did():
    saved = torch.load(FILES / "v6_expected.pt", weights_only=True)
    pool = tg.load(FILES / "v6_pool.pt")
    for _ in range(2):
        one_step = pool.filter(saved["y"], saved["u"], method="gaussian").one_step
        torch.testing.assert_close((one_step.mean, one_step.variance), saved["one_step"])
        pool.model.input_delay, pool.others[0].pool_weight = 0, 1.0
        pool.load_state_dict(saved["state_dict"])
