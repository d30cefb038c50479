class ModelError(ValueError):
    """A model or sensor breaks the contract, or cannot be run on what it was given."""
