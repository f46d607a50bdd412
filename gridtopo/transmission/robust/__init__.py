"""Three-stage switching under renewable and outage uncertainty."""
