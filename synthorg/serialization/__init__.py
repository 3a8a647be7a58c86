"""Python values and signatures, to JSON and back."""
