"""What a user writes: `App`, its handlers, workflows and agents."""
