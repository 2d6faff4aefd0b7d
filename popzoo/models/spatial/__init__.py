"""The spatial Gompertz model: trends and their maps from counts or presences at scattered plots."""
