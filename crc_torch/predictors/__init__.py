"""The modules that run a model and hold a threshold. They know nothing of files or trainers."""
