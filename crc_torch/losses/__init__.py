"""Loss tables from outputs and targets, ready for ``crc_torch.calibrate`` and its relatives.

A table is float64 (n, m) and lies on the inputs' device. It has a row for each example and a column
for each λ. An example that has no loss, such as an empty mask, gives a row of NaN.
"""

from ..tasks.answers import answer_table, squad_tokens, token_f1
from ..tasks.false_negative import false_discovery_table, false_negative_table
from ..tasks.hierarchical import hierarchical_table
from .ranking import pairwise_ranking_table

# AnswerSetPredictor holds squad_tokens as an attribute. Make pickle store its public path.
squad_tokens.__module__ = __name__

__all__ = [
    "answer_table",
    "false_discovery_table",
    "false_negative_table",
    "hierarchical_table",
    "pairwise_ranking_table",
    "squad_tokens",
    "token_f1",
]
