"""The paper's method: push-pull gossip of an estimator's state, one snapshot a round."""
