"""Questions about a survey or its masks: what the layers do at a point, and what an update changed."""
