"""What watches the engine for operators: metrics, chart history and the event stream."""
