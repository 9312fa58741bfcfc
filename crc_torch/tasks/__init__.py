"""One file for each task: its scores, steps and sets, its words, its baseline and its picture."""
