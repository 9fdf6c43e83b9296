"""Block matching and temporal averaging for video."""
