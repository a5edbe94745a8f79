"""The layer beneath every estimator: a study holds X, a trait its values, and a learner makes a score of the two."""
