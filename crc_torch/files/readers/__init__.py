"""One reader for each task, from its files to a predictor and its batches.

Each reader is a ``FileDataset`` (see ``files/dataset.py``), and is listed in ``files/registry.py``.
Its ``open`` reads the files and builds the predictor, ``read`` returns a batch, and ``write`` saves
the prediction sets.

Three modules only help the readers. ``questions.py`` parses the JSON of question answering,
``trec.py`` parses runs and relevance judgements, and ``joining.py`` pairs queries or images by id.
"""
