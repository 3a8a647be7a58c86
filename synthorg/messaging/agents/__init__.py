"""Named responders that workers host, and that anyone can ask by name or by capability."""
