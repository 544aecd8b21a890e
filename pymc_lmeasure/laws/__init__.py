"""The mathematics of each family and operation, for NumPy and PyTensor alike."""
