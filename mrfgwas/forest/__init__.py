"""The multivariate random forest and its permutation importance."""

from mrfgwas.forest.forest import Forest, ForestParams
from mrfgwas.forest.sums import ImportanceSums, PairScores

__all__ = ["Forest", "ForestParams", "ImportanceSums", "PairScores"]
