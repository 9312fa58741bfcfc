"""The built-in tasks. Each is a ``Predictor`` that overrides the hooks of ``predictors/task.py``.

Start with ``multilabel.py``, which is the simplest, and its loss in ``false_negative.py``.
"""
