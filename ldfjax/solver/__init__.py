"""The interior-point method for trees. It knows nothing of labels, files or MW."""
