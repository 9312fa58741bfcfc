"""File formats. Each module decodes one family of files, and knows nothing of tasks."""
