"""What all numeric code stands on: kernels, vectors, threads, seeds and array types."""
