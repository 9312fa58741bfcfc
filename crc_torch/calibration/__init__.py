"""The engine: from the losses of a calibration set to λ̂. It knows nothing of tasks or models.

Read these files in order, with the paper open:

1. ``risk.py`` holds the paper's rule, which turns sums of losses into λ̂.
2. ``steps.py`` describes the losses Lᵢ(λ) of one batch.
3. ``accumulators.py`` collects the batches in ``update``, and finds λ̂ in ``compute``.
4. ``guarantee.py`` and ``solver.py`` lead from ``compute`` to the rule, and back to a result.
5. ``exact.py`` finds λ̂ where there is no grid of λ to choose from.

The files whose names start with ``cpu_`` give the same results faster on a CPU, or with less
traffic between processes, and may be skipped. On a GPU, each function of ``cpu_kernels.py`` is the
one PyTorch call that it starts with: ``select`` is ``masked_select``, for example.

The engine speaks of sets that grow with λ, as the paper does. Where a task's smaller sets are the
safer ones, its prediction set is the complement of the engine's, and only the sentences differ.

Four words recur. A *threshold* is λ in the units of the scores: a prediction set holds the entries
whose score is at least the threshold, so the threshold falls as λ grows. A *stratum* is a part of
the data that gets a threshold of its own, such as a class or a hospital. Most calibrations have
one. A *cluster* is a number of examples that count as one, such as the slices of a patient. A
*view* is a batch under one of the guarantee's ``variants``. Only adversarial risk has more than the
one view of the inputs as they were given.
"""
