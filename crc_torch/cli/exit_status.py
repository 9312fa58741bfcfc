"""The statuses with which ``crc-torch`` exits. Scripts depend on these numbers."""

SUCCESS = 0
BAD_INPUT = 2
INFEASIBLE = 3
ALARM = 4
INTERRUPTED = 130
