"""Which things belong together, given links between pairs of them."""

import numpy as np
import scipy


def components(links: np.ndarray, count: int) -> np.ndarray:
    """For each number below `count`, one that it shares with all to which (2, N) `links` lead."""
    graph = scipy.sparse.coo_matrix((np.ones(links.shape[1]), tuple(links)), (count, count))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
