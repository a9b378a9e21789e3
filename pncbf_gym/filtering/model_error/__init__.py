"""What a filter does about an env that differs from its model: noise, delay, disturbances and unknown errors."""
