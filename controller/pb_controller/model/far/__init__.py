"""What reaches a target from beyond its nearest sources, without a targets x sources matrix."""
