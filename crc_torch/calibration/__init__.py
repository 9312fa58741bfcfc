"""From steps or loss tables to λ̂. Nothing here knows of tasks or models."""
