"""From what arrives to one validated batch. Nothing here keeps state or knows the store."""
