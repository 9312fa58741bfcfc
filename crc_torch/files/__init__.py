"""Reading and writing users' files. An ambiguous file is an error that names it, never a guess."""
