"""The greedy colouring that the analysis and the harness share."""

from itertools import count

import numpy as np
import pytest
from scipy.sparse import coo_array, csr_array

from gefunc_py.pattern import colour_classes, colour_columns


@pytest.mark.parametrize("seed", range(30))
def test_each_column_takes_the_first_colour_that_its_neighbours_lack(seed):
    random = np.random.default_rng(seed)
    mask = random.random(random.integers(1, 90, 2)) < random.choice([0, 0.02, 0.1, 0.9])
    meets, expected = mask.T @ mask, []
    for column in range(mask.shape[1]):
        taken = {colour for other, colour in enumerate(expected) if meets[column, other]}
        expected.append(next(k for k in count() if k not in taken) if mask[:, column].any() else -1)

    colours = colour_columns((csr_array if seed % 2 else coo_array)(mask))
    assert colours.tolist() == expected
    classes = [[j for j, own in enumerate(expected) if own == k] for k in range(max(expected) + 1)]
    assert [each.tolist() for each in colour_classes(colours)] == classes
