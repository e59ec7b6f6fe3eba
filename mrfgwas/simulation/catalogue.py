"""The paper's studies: their sizes, their methods, and the figures that it reports for them."""

from dataclasses import dataclass
from math import nan
from typing import NamedTuple

from mrfgwas.simulation.designs import Design
from mrfgwas.simulation.faces import PC_DEVIATIONS


class Published(NamedTuple):
    size: float = nan  # the mean of S
    spread: float = nan  # which the paper calls its standard error
    all_found: float = nan  # Pa


@dataclass(frozen=True)
class Comparison:
    title: str
    design: Design
    replicates: int
    methods: dict[str, Published]


COMPARISONS = {
    "1": Comparison(
        "Study 1: Design I, 500 continuous features",
        Design(n_samples=200, n_features=500, n_traits=10, n_true=5),
        replicates=100,
        methods={
            "dc-sis": Published(422.73, 68.16, 0.00),
            "bcor-sis": Published(420.13, 66.93, 0.00),
            "pc-screen": Published(417.12, 76.96, 0.00),
            "sc-sis": Published(427.27, 70.30, 0.00),
            "mrdc-sis": Published(421.35, 67.23, 0.00),
            "cca": Published(17.65, 15.69, 0.74),
            "lasso": Published(152.87, 117.77, 0.98),
            "paper": Published(7.28, 4.59, 0.84),
            "default": Published(),
        },
    ),
    "1-snps": Comparison(
        "Study 1 with 10,000 SNPs",
        Design(n_samples=200, n_features=10_000, n_traits=10, n_true=5, genotypes=True),
        replicates=10,
        methods={
            "cca": Published(all_found=0.50),
            "lasso": Published(all_found=0.90),
            "paper": Published(all_found=0.90),
            "default": Published(),
            "lasso+default": Published(),
        },
    ),
    "2": Comparison(
        "Study 2: Design II, 500 continuous features",
        Design(n_samples=200, n_features=500, n_traits=5, n_true=4, pc_deviations=PC_DEVIATIONS),
        replicates=100,
        methods={
            "dc-sis": Published(395.65, 89.65, 0.01),
            "bcor-sis": Published(394.27, 93.16, 0.00),
            "pc-screen": Published(399.05, 89.40, 0.01),
            "sc-sis": Published(415.55, 76.53, 0.00),
            "mrdc-sis": Published(403.77, 89.10, 0.00),
            "cca": Published(28.67, 54.68, 0.51),
            "lasso": Published(107.37, 119.56, 0.95),
            "paper": Published(9.66, 6.80, 0.74),
            "default": Published(),
        },
    ),
    "3": Comparison(
        "Study 3: Design II, 100,000 SNPs",
        Design(200, 100_000, n_traits=5, n_true=4, genotypes=True, pc_deviations=PC_DEVIATIONS),
        replicates=10,
        methods={
            "cca": Published(888.1, 2562.9, 0.20),
            "lasso": Published(),
            "lasso+cca": Published(78.1, 176.7, 0.70),
            "paper": Published(67.9, 132.9, 0.40),
            "lasso+paper": Published(4.8, 2.2, 0.90),
            "default": Published(),
            "lasso+default": Published(),
        },
    ),
}
