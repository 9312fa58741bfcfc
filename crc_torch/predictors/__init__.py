"""Predictors: modules that run a user's model, and pass its outputs to a task and to the engine.

Start at ``Predictor.calibrate`` in ``base.py``. A batch goes through these files:

1. ``data.py`` finds the inputs and targets in what a loader yields.
2. ``pipeline.py`` runs the model (through ``model.py``) and scores its outputs.
3. ``task.py`` defines the hooks by which a task turns outputs into scores, losses and sets.
4. ``state.py`` holds the batches so far and, at the end, the calibration in force.

No file here knows a particular task.
"""
