"""The multivariate random forest and its permutation importance."""

from mrfgwas.forest.forest import Forest
from mrfgwas.forest.params import ForestParams
from mrfgwas.forest.sums import ImportanceSums, PairScores

__all__ = ["Forest", "ForestParams", "ImportanceSums", "PairScores"]
