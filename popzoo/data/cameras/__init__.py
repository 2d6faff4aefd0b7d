"""From camera traps' timed records and deployments to detection histories."""

from popzoo.data.cameras.histories import camera_histories

__all__ = ["camera_histories"]
