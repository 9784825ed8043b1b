"""Questions that take many runs to answer: how far a key can go, and which settings are best."""
