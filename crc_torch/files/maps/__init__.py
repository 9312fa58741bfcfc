"""Score maps and masks: finding them, pairing them and bringing them into one orientation."""
