"""How the trees of a forest are grown and scored."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ForestParams:
    """The defaults are the textbook regression forest. Those of a run are in `Settings`."""

    mtry: float = 1 / 3  # candidates at each node: a count, or a fraction below 1
    sample_fraction: float = 0.632  # drawn without replacement
    min_leaf: int = 5
    max_depth: int = 0  # 0 for no limit
    per_node_whitening: bool = False  # the paper's split rule, in place of squared error
    exact_permutation: bool = True  # the mean over all permutations, in place of one draw
    rounds: int = 1  # each grows the tree anew, on what the earlier ones left unexplained
    whitened_splits: bool = False  # these traits come whitened, and each round whitens them again
    whitened_loss: bool = False

    def __post_init__(self) -> None:
        sizes_valid = self.mtry > 0 and min(self.min_leaf, self.rounds) >= 1 and self.max_depth >= 0
        if not (sizes_valid and 0 < self.sample_fraction < 1):
            raise ValueError(f"a value is out of range in {self}")

    def n_candidates(self, n_features: int) -> int:
        count = self.mtry if self.mtry >= 1 else max(1, round(self.mtry * n_features))
        return min(int(count), n_features)

    def n_in_bag(self, n_samples: int) -> int:
        return min(max(1, round(self.sample_fraction * n_samples)), n_samples - 1)
