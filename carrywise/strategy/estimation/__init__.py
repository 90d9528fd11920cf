"""From history to parameters, walk-forward: the basis, funding and impact."""
