"""`pbemu study`: the figures of Rosabal et al. again, with this controller beside theirs."""
