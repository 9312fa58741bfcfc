import random

import lightning
import numpy as np
import torch

from crc_torch.callbacks import CalibrationCallback
from tests.callbacks.training import (
    FINAL,
    HELD_OUT,
    TRAIN,
    Net,
    assert_same_weights,
    fresh_threshold,
    ignore_weak_model,
    make_predictor,
)

METRICS = {"crc_lambda_hat", "crc_empirical_risk", "crc_set_size"}


def train(*, calls_hooks):
    """Return the predictor, what was logged, and the next number of each random stream."""
    lightning.seed_everything(0, verbose=False)
    net = Net()
    predictor = make_predictor(net)
    optimizer = torch.optim.SGD(net.parameters(), 0.1)
    logged = []
    callback = CalibrationCallback(
        predictor, HELD_OUT, final_loader=FINAL, every_n_steps=3, log=logged.append
    )
    two_epochs = (batch for _ in range(2) for batch in TRAIN)
    for step, batch in enumerate(two_epochs, start=1):
        net(**batch)["loss"].backward()
        if calls_hooks:
            callback.on_step_end(step)
        optimizer.step()
    if calls_hooks:
        assert callback.on_epoch_end(1) == {}
        assert callback.on_save().keys() == METRICS
        assert callback.on_save() == {}
        callback.on_train_end()
    return predictor, logged, (random.random(), np.random.rand(), torch.rand(1).item())


@ignore_weak_model
def test_a_plain_loop_is_not_disturbed():
    plain, _, plain_draws = train(calls_hooks=False)
    hooked, logged, hooked_draws = train(calls_hooks=True)
    assert_same_weights(plain.model, hooked.model)
    assert hooked_draws == plain_draws
    assert len(logged) == 4
    assert hooked.calibration.threshold == fresh_threshold(hooked.model, FINAL)
