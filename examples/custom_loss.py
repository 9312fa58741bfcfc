"""A loss of your own: order enough stock that on average at most 2% of a day's demand goes unmet.

    python examples/custom_loss.py

The forecasts and the demand are generated. Any model's outputs can take their place.
"""

import torch

import crc_torch as crc

torch.manual_seed(0)
forecast = 20 + 80 * torch.rand(3000)
demand = forecast * (0.3 * torch.randn(3000)).exp()

predictor = crc.CustomPredictor(
    None,
    sets=lambda forecast, margin: forecast * (1 + margin),
    loss=lambda stock, demand: (1 - stock / demand).clamp(min=0),
    size=lambda stock: stock,
    grid=torch.linspace(0, 5, 501),
    alpha=0.02,
)
result = predictor.calibrate([(forecast[:1000], demand[:1000])])
print(f"Order {result.lambda_hat:.0%} above the forecast.")
tested = predictor.evaluate([(forecast[1000:], demand[1000:])])
print(f"On other days, {tested.risk:.1%} of the demand goes unmet.")
