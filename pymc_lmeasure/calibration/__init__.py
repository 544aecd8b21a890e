"""The distribution of differences in L under the prior of a reference model."""
