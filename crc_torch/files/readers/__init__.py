"""One reader for each task, from its files to a predictor and its batches."""
