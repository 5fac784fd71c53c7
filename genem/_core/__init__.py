"""What all else stands on: protocols, errors, precision, linear algebra and compilation."""
