"""Record what dcor and Ball answer, since importing dcor compiles for a minute.

pip install dcor Ball; python tests/simulation/record_oracles.py
"""

import json
from importlib.metadata import version
from pathlib import Path

import Ball
import dcor
import numpy as np
from scipy.spatial.distance import cdist

from mrfgwas.simulation.dependence import feature_ranks, trait_ranks


def answers(features, traits):
    ranks = feature_ranks(features, np.random.default_rng(1))
    columns = features[:, :, None]
    return {
        "features": features.tolist(),
        "traits": traits.tolist(),
        "dcor": [dcor.distance_correlation_sqr(x, traits) for x in features],
        "dcor of ranks": [dcor.distance_correlation_sqr(x, trait_ranks(traits)) for x in ranks],
        "Ball": [Ball.bcor(cdist(x, x), cdist(traits, traits), distance=True) for x in columns],
    }


rng = np.random.default_rng(5)
features = rng.normal(size=(3, 20))
traits = rng.normal(size=(20, 3)) + features[0, :, None] ** 2
recorded = {
    "versions": {name: version(name) for name in ("dcor", "Ball")},
    "continuous": answers(features.round(5), traits.round(5)),
    "ties": answers(features.round(), traits.round()),
}
Path(__file__).with_name("oracles.json").write_text(json.dumps(recorded) + "\n")
