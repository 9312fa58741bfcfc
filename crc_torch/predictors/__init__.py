"""Running a model, passing its batches to a task and the engine, and holding the result."""
