"""What a user calls: `fit`, the pure functions, the result, model choice and resampling."""
