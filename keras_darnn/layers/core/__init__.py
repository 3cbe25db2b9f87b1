"""What the attention layers share: scoring, the recurrence, its gradient, and how they run."""
