"""What can be promised: one file for each guarantee, with its rule and its table function."""
