"""What a review measures around one point: curvature, scales, and noise."""
