"""The best split so far, and how ties are broken."""

from typing import NamedTuple

from mrfgwas.compute.inner import inner_inline

LEAF = -1  # in place of a feature
NO_GAIN = -1e30  # below every real gain, yet above that of a forbidden split
_TIE = 4e-6  # gains this close, relatively, differ only by the rounding of float32


class Split(NamedTuple):
    """Among equal gains the highest priority wins. It is a random number, drawn for each split."""

    gain: float
    priority: int
    feature: int
    threshold: float  # on the left go values below it, or the genotype class equal to it


@inner_inline
def no_split() -> Split:
    return Split(NO_GAIN, 0, LEAF, 0.0)


@inner_inline
def least_tie(best: Split) -> float:
    """The lowest gain that could still win."""
    return best.gain - _TIE * abs(best.gain)


@inner_inline
def beats(gain: float, priority: int, best: Split) -> bool:
    if gain > best.gain + _TIE * abs(best.gain):
        return True
    return gain >= least_tie(best) and priority > best.priority
