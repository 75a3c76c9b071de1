"""The Ogive service."""
